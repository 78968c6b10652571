"""Coverage-guided fuzzing of the readers: any input must read soundly or be refused with an InputError.

    pip install atheris
    python scripts/fuzz_readers.py FORMAT [CPU_SECONDS]

Every input goes through its parser, and one in eight through all of reading, which is far slower.
Each kind of failure is printed once, and its input is kept in a temporary folder. Numba is switched off, so
that the fuzzer sees inside the kernels and an index out of bounds raises an error.
"""

import contextlib
import itertools
import os
import sys
import tempfile
import time
import traceback
import zlib
from pathlib import Path

os.environ["NUMBA_DISABLE_JIT"] = "1"
sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

import atheris
import numpy as np

with atheris.instrument_imports(include=["mixlane"]):
    pass

from reading_tools import FUZZ_SEEDS, read_soundly

from mixlane.errors import InputError
from mixlane.io.parsing.input_file import InputFile
from mixlane.io.readers.recognition import read_tables, with_known_layout
from mixlane.io.schema.options import Options
from mixlane.io.schema.table import ReadingLog

DEFAULTS = Options()


def parse(path: Path) -> None:
    log = ReadingLog()
    with (
        contextlib.suppress(InputError),
        np.errstate(all="ignore"),
        contextlib.ExitStack() as cleanup,
    ):
        tables = read_tables(InputFile(str(path), DEFAULTS, log, cleanup, {}))
        table = with_known_layout(tables[0], DEFAULTS, log)
        for batch in table.batches(range(len(table.header.labels))):
            assert len({len(column) for column in batch}) <= 1


def main() -> None:
    if len(sys.argv) < 2 or sys.argv[1] not in FUZZ_SEEDS:
        sys.exit(f"Give one of these formats: {', '.join(FUZZ_SEEDS)}.")
    seconds = int(sys.argv[2]) if sys.argv[2:] else 60
    folder = Path(tempfile.mkdtemp(prefix=f"fuzz-{sys.argv[1]}-"))
    corpus = folder / "corpus"
    corpus.mkdir()
    for number, seed in enumerate(FUZZ_SEEDS[sys.argv[1]]()):
        (corpus / str(number)).write_bytes(seed)
    places: set[str] = set()
    runs, end = itertools.count(), time.process_time() + seconds

    def try_one(data: bytes) -> None:
        done = next(runs)
        if time.process_time() > end:
            print(f"{done:,} inputs, {len(places)} kinds of failure", flush=True)
            os._exit(bool(places))  # libFuzzer itself can only stop by the wall clock
        (folder / "input").write_bytes(data)
        try:
            (parse if zlib.crc32(data) % 8 else read_soundly)(folder / "input")
        except KeyboardInterrupt:
            raise
        except BaseException as error:  # a panic in Polars is no Exception
            frames = [
                frame for frame in traceback.extract_tb(error.__traceback__) if "mixlane/" in frame.filename
            ]
            place = (
                f"{type(error).__name__} at {frames[-1].filename}:{frames[-1].lineno}"
                if frames
                else repr(error)
            )
            if place not in places:
                places.add(place)
                kept = (folder / "input").rename(folder / f"failure-{len(places)}")
                print(f"FAILURE {kept}: {place}: {str(error)[:200]!r}", flush=True)

    limits = ["-max_len=4096", "-timeout=120", "-rss_limit_mb=3000"]
    atheris.Setup([sys.argv[0], str(corpus), f"-artifact_prefix={folder}/", *limits], try_one)
    atheris.Fuzz()


if __name__ == "__main__":
    main()
