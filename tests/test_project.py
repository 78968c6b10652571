"""The layout and the manual, checked against the code."""

import ast
import graphlib
import re
import typing
from pathlib import Path

import pytest

import mixlane
from mixlane import results
from mixlane.schemes.registry import SCHEMES

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def module_name(path):
    return ".".join(path.relative_to(ROOT / "src").with_suffix("").parts).removesuffix(".__init__")


SOURCES = {module_name(path): path for path in ROOT.glob("src/mixlane/**/*.py")}


def imports(module):
    """The project's modules that it imports anywhere, also within functions or only for types."""
    named = set()
    for node in ast.walk(ast.parse(SOURCES[module].read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom):
            inner = {f"{node.module}.{name.name}" for name in node.names}
            named |= inner if inner <= SOURCES.keys() else {node.module, *inner}
        elif isinstance(node, ast.Import):
            named |= {name.name for name in node.names}
    return named & SOURCES.keys() - {"mixlane"}


def test_modules_import_only_from_those_above_them_in_the_architecture():
    rows = re.findall(r"^\| (`.*?) \|", (ROOT / "docs/architecture.md").read_text("utf-8"), re.MULTILINE)
    layers = [
        f"mixlane.{name}".replace("/", ".") for row in rows for name in re.findall(r"`([\w/]+?)/?`", row)
    ]
    assert set(layers) <= SOURCES.keys()

    def rank(module):
        return layers.index(max((layer for layer in layers if f"{module}.".startswith(f"{layer}.")), key=len))

    for module in SOURCES.keys() - {"mixlane", "mixlane.__main__", "mixlane.hmm"}:
        assert [other for other in imports(module) if rank(other) > rank(module)] == [], module


@pytest.mark.parametrize("depth", [3, None], ids=["subpackages", "modules"])
def test_no_imports_run_in_a_circle(depth):
    def part(module):
        return ".".join(module.split(".")[:depth])

    graph = {}
    for module in SOURCES:
        graph.setdefault(part(module), set()).update(
            {part(other) for other in imports(module)} - {part(module)}
        )
    assert "mixlane.io.reading" in graphlib.TopologicalSorter(graph).static_order()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page_has_working_links_and_python(page):
    text = page.read_text("utf-8")
    for file, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / file if file else page
        assert target.exists()
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles]
    for code in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(code, {})


def table_keys(text):
    """The words in code type in the first column of the text's tables."""
    return [
        key for cell in re.findall(r"^\|(.*?)\|", text, re.MULTILINE) for key in re.findall(r"`(\w+)`", cell)
    ]


def test_every_key_of_a_result_has_a_row_in_a_table_of_the_manual():
    documented = {key for page in PAGES for key in table_keys(page.read_text("utf-8"))}
    kinds = [kind for kind in vars(results).values() if typing.is_typeddict(kind)]
    assert results.AuditResult in kinds
    assert {key for kind in kinds for key in kind.__annotations__} - documented == set()


def test_every_public_name_is_on_the_page_of_the_python_interface():
    named = set(re.findall(r"`(\w+)", (ROOT / "docs/api.md").read_text("utf-8")))
    assert set(mixlane.__all__) - named == set()


def compared_names(source):
    """The schemes' names in a comparison, in a case of `match`, or as the key of a dictionary."""
    parts = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Compare):
            parts += [node.left, *node.comparators]
        elif isinstance(node, ast.MatchValue):
            parts.append(node.value)
        elif isinstance(node, ast.Dict):
            parts += node.keys
    values = [value for part in parts for value in getattr(part, "elts", [part])]
    found = {getattr(value, "id", None) for value in values} & {"DEFAULT_SCHEME"}
    return found | {value.value for value in values if isinstance(value, ast.Constant)} & set(
        SCHEMES.built_in
    )


def test_no_file_but_a_schemes_own_compares_its_name():
    sample = "a == 'joint' or a in ('slow', 'fast') or a != DEFAULT_SCHEME or {'laplace': 1} or f('none')"
    assert compared_names(sample) == {"joint", "slow", "DEFAULT_SCHEME", "laplace"}
    for path in ROOT.glob("src/mixlane/**/*.py"):
        module = ".".join(path.relative_to(ROOT / "src").with_suffix("").parts)
        own = {name for name, home in SCHEMES.built_in.items() if home.startswith(f"{module}:")}
        if module != "mixlane.schemes.registry":
            assert compared_names(path.read_text("utf-8")) <= own, path
