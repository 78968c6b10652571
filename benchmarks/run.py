"""Every speed target, side by side in one run. Name some parts to run only those."""

import importlib
import os
import platform
import sys

PARTS = (
    "allocation",
    "reading",
    "throughput",
    "city",
    "releasing",
    "cluster",
    "tracking",
    "cams",
    "start_up",
    "live",
    "fleet",
)


def main(parts):
    if not set(parts) <= set(PARTS):
        sys.exit(f"Choose from {', '.join(PARTS)}.")
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}\n")
    print("| Work | Measured | Target | Met |\n|---|---|---|---|")
    met = True
    for part in parts or PARTS:
        for row in importlib.import_module(part).measure():
            print(
                f"| {row.work} | {row.measured} | {row.target} | {'yes' if row.met else 'no'} |", flush=True
            )
            met &= bool(row.met)
    sys.exit(0 if met else 1)


if __name__ == "__main__":
    main(sys.argv[1:])
