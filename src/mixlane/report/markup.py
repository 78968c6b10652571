"""Building blocks for pages that work offline. Every function that takes text escapes it."""

import json
from collections.abc import Collection, Iterable, Mapping, Sequence
from html import escape
from importlib.resources import files
from string import Template
from typing import Any

from mixlane import __version__

_MOST_NARROW_COLUMNS = 5
"""More than these do not fit a phone's screen, where such a table shows each row as a block."""


def asset(name: str) -> str:
    """A file of this package, such as a template or a script."""
    return files("mixlane.report").joinpath(name).read_text(encoding="utf-8")


def paragraph(text: str, kind: str = "") -> str:
    """Make a paragraph. ``kind`` is a class of page.css, such as ``verdict`` or ``quiet``."""
    return f'<p class="{kind}">{escape(text)}</p>' if kind else f"<p>{escape(text)}</p>"


def section(title: str, *parts: str, folded: bool = False) -> str:
    """Put a heading over ``parts``, which are markup. A ``folded`` section opens on a click."""
    heading, body = f"<h2>{escape(title)}</h2>", "\n".join(parts)
    return f"<details><summary>{heading}</summary>{body}</details>" if folded else f"{heading}\n{body}"


def terms(entries: Iterable[tuple[str, str]], kind: str = "meanings") -> str:
    """Titled paragraphs: small ones for the kind ``meanings``, and cards for ``findings``."""
    items = "".join(f"<div><dt>{escape(term)}</dt><dd>{escape(text)}</dd></div>" for term, text in entries)
    return f'<dl class="{kind}">{items}</dl>' if items else ""


def table(header: Sequence[str], rows: Iterable[Sequence[str]], marked: Collection[int] = ()) -> str:
    """Make a table whose ``marked`` rows stand out. In a cell, text after a line break is set small."""
    stacked = len(header) > _MOST_NARROW_COLUMNS

    def cell(title: str, text: str) -> str:
        main, _, detail = text.partition("\n")
        label = f' data-title="{escape(title)}"' if stacked and title != header[0] else ""
        return f"<td{label}>{escape(main)}{f' <small>{escape(detail)}</small>' if detail else ''}</td>"

    body = "".join(
        ('<tr class="marked">' if number in marked else "<tr>") + "".join(map(cell, header, row)) + "</tr>"
        for number, row in enumerate(rows)
    )
    head = "".join(f"<th>{escape(title)}</th>" for title in header)
    start = '<table class="stacked">' if stacked else "<table>"
    return f'<div class="scroll">{start}<thead><tr>{head}</tr></thead><tbody>{body}</tbody></table></div>'


def document(
    title: str,
    body: str,
    *,
    private: str | None = None,
    data: Mapping[str, Any] | None = None,
    scripts: Iterable[str] = (),
) -> str:
    """A whole page around the markup ``body``.

    ``private`` says what the page holds that must not be published, and puts a warning at its top.
    The source code in ``scripts`` finds ``data`` as JSON in the element with the id ``data``.
    """
    banner = (
        f'<p class="private"><b>Private.</b> This page holds {escape(private or "")}. Do not publish it.</p>'
    )
    # Without a "<", nothing in a vehicle's name can end the script element.
    stored = json.dumps(data, allow_nan=False).replace("<", "\\u003c")
    elements = [f'<script type="application/json" id="data">{stored}</script>'] if data else []
    return Template(asset("frame.html")).substitute(
        title=escape(f"Private: {title}" if private else title),
        style=asset("page.css"),
        banner=banner if private else "",
        body=body,
        version=__version__,
        scripts="\n".join(elements + [f"<script>{script}</script>" for script in scripts]),
    )
