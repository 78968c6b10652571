"""Stand-ins for a cluster and for a long recording."""

import sys

import cloudpickle

from mixlane.traffic.site import Site


def pickling_site(folder):
    """Runs tasks in this process, and lets nothing pass to them or back that a cluster could not send."""

    def copied(value):
        return cloudpickle.loads(cloudpickle.dumps(value))

    def run(function, items):
        return (copied(copied(function)(copied(item))) for item in items)

    (shared := folder / "shared").mkdir()
    return Site(run, shared)


def in_small_tasks(monkeypatch, rows):
    """Make sections, bundles and parts of about so many rows."""
    import mixlane.releasing.release  # noqa: F401, it loads all modules that have these names

    for name, module in list(sys.modules.items()):
        for size in ("SECTION_ROWS", "BUNDLE_ROWS", "PART_MESSAGES") if name.startswith("mixlane.") else ():
            if size in vars(module):
                monkeypatch.setattr(module, size, rows)
