"""Output that appears whole or not at all, and never replaces what it should not. Also temporary folders."""

import errno
import json
import os
import secrets
import shutil
import stat
import tempfile
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from mixlane.errors import InputError, argument

MARKER = ".mixlane"
"""The file in every output folder that lists what mixlane wrote there, and so may replace."""

_drafts: set[Path] = set()
"""The hidden files and folders that must not outlive this process."""
_scratch_folders: set[Path] = set()
"""The folders of :func:`scratch_folder` that are in use."""
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_PROBE_BYTES = 1 << 16
_renaming = threading.Lock()
"""Held while an earlier result is out of its place."""


def private_folder(path: Path) -> Path:
    """Create a folder that only its owner can enter."""
    path.mkdir(mode=0o700)
    return path


def private_file(path: Path) -> BinaryIO:
    """Create a file that only its owner can read, from its first byte on."""
    return open(path, "xb", opener=lambda name, flags: os.open(name, flags, 0o600))


def write_private(path: Path, text: str) -> None:
    with private_file(path) as file:
        file.write(text.encode())


def _contents(folder: Path) -> list[str]:
    paths = (path.relative_to(folder).as_posix() for path in folder.rglob("*"))
    return sorted(path for path in paths if path != MARKER)


def _check_replaceable(out: Path, force: bool) -> None:
    """Refuse ``out`` unless it is new or empty. With ``force``, also accept a folder that mixlane wrote."""
    if not out.exists() or (out.is_dir() and not any(out.iterdir())):
        return
    try:
        ours = set(json.loads((out / MARKER).read_bytes())["written"])
    except (OSError, ValueError, KeyError, TypeError):
        raise InputError(
            f"{out} exists and mixlane did not write it, so not even {argument('force', True)} replaces it. "
            f"Choose another folder with {argument('out')}."
        ) from None
    if not force:
        raise InputError(
            f"{out} holds an earlier result. Add {argument('force', True)} to replace it, "
            f"or choose another {argument('out')}."
        )
    if foreign := [path for path in _contents(out) if path not in ours and not path.endswith(".DS_Store")]:
        raise InputError(
            f"{out} holds {foreign[0]}, which mixlane did not write. "
            f"Move it away, or choose another {argument('out')}."
        )


def _sibling(path: Path, kind: str) -> Path:
    return path.with_name(f".{path.name[:80]}.{kind}-{secrets.token_hex(4)}")


def _remove(path: Path) -> None:
    shutil.rmtree(path, ignore_errors=True)
    with suppress(OSError):
        path.unlink()


def _discard(draft: Path) -> None:
    doomed = draft.with_name(f"{draft.name}-discarded")
    with suppress(OSError):
        draft.rename(doomed)  # so that a thread or a worker which is still busy can add nothing to it
    _remove(doomed)
    _remove(draft)


@contextmanager
def draft_beside(out: Path) -> Iterator[Path]:
    """Yield a free, hidden path beside ``out``, and remove whatever is there when the block ends."""
    draft = _sibling(out, "unfinished")
    _drafts.add(draft)
    try:
        yield draft
    finally:
        try:
            _discard(draft)
        except KeyboardInterrupt:
            _discard(draft)
            raise
        _drafts.discard(draft)


def discard_unfinished() -> None:
    """Remove every draft, from any thread. The process must exit next: it can finish no folder after this."""
    _renaming.acquire()
    for draft in list(_drafts):
        _discard(draft)


def no_temporary_room(error: OSError, path: Path | None = None) -> InputError:
    """The error for a temporary file that could not be written. Only one on a shared disk has a ``path``."""
    if path:
        return cannot_write(path.parent, error)
    place = tempfile.tempdir or os.environ.get("TMPDIR", "The temporary folder")
    return InputError(
        f"{place}: cannot write temporary files ({error.strerror or error}). "
        "Make room there, or set TMPDIR to a folder with more room."
    )


@contextmanager
def writing_temporary_files() -> Iterator[None]:
    """Within the block, report a lack of room as a full temporary folder."""
    try:
        tempfile.gettempdir()  # it fails if no folder takes even a few bytes
    except OSError as error:
        raise no_temporary_room(error) from None
    try:
        yield
    except OSError as error:
        if error.errno in _NO_ROOM:
            raise no_temporary_room(error) from None
        raise


@contextmanager
def scratch_folder() -> Iterator[Path]:
    """Yield a new folder under TMPDIR, and remove it when the block ends.

    If the block fails and the folder is full, that is reported as the cause. Other programs that write
    there, such as SUMO, fail in ways that do not say so.
    """
    with writing_temporary_files(), tempfile.TemporaryDirectory(prefix="mixlane-") as name:
        _scratch_folders.add(folder := Path(name).resolve())
        try:
            yield folder
        except Exception:
            (folder / "probe").write_bytes(bytes(_PROBE_BYTES))
            raise
        finally:
            _scratch_folders.discard(folder)


def cannot_write(out: Path, error: OSError) -> InputError:
    """The error for output that could not be written to ``out``."""
    if not _scratch_folders.isdisjoint(Path(os.path.realpath(out)).parents):
        return no_temporary_room(error)
    return InputError(
        f"{out}: cannot write there ({error.strerror or error}). "
        f"Choose a place with {argument('out')} that is writable and has room."
    )


def check_spares_inputs(out: Path, inputs: Iterable[object]) -> None:
    """Refuse ``out`` if it is or holds one of the ``inputs``, or a link by which one was named.

    Values that name no file are passed over, so arguments that may be paths can be given as they are.
    """
    for given in inputs if out.exists() else ():
        if isinstance(given, str | os.PathLike) and os.path.exists(given):  # noqa: PTH110
            file, named_in = Path(given).resolve(), Path(given).parent.resolve()
            if any(map(out.samefile, (file, *file.parents, named_in, *named_in.parents))):
                raise InputError(
                    f"{out} {'holds' if out.is_dir() else 'is'} the input {os.fspath(given)}, so not even "
                    f"{argument('force', True)} replaces it. Choose another {argument('out')}."
                )


def check_place(out: Path, force: bool, inputs: Iterable[object] = ()) -> None:
    """Refuse early what :func:`whole_folder` would refuse."""
    try:
        if Path.cwd().is_relative_to(os.path.realpath(out)):
            raise InputError(
                f"{out} is or holds the current folder. Name a new folder with {argument('out')}."
            )
        check_spares_inputs(out, inputs)
        _check_replaceable(out, force)
    except OSError as error:
        raise cannot_write(out, error) from None


def _flush(folder: Path) -> None:
    for path in folder.rglob("*"):
        if stat.S_ISREG(path.lstat().st_mode):
            with path.open("rb+") as file:
                os.fsync(file.fileno())


def _replace_folder(target: Path, draft: Path) -> None:
    """Put ``draft`` in the place of ``target``. If that fails, ``target`` stays as it was."""
    if (target / MARKER).exists():
        _flush(draft)  # keep the earlier result until this one would survive a power cut
    earlier = _sibling(target, "replaced")
    try:
        with _renaming:
            try:
                if target.exists():
                    target.rename(earlier)
                draft.rename(target)
                _drafts.add(earlier)
            finally:
                if earlier.exists() and not target.exists():
                    earlier.rename(target)
        _remove(earlier)
    finally:
        if target.exists():  # also after an interruption, but never while it is the only copy
            _remove(earlier)
        _drafts.discard(earlier)


@contextmanager
def whole_folder(out: Path, force: bool = False, inputs: Iterable[object] = ()) -> Iterator[Path]:
    """Yield a hidden folder to fill, which becomes ``out`` if the block ends without error.

    ``inputs`` are the files that the result is made from. A folder that holds one is never replaced.
    """
    target = Path(os.path.realpath(out))
    check_place(out, force, inputs)
    try:
        with draft_beside(target) as draft:
            draft.mkdir(parents=True)
            yield draft
            (draft / MARKER).write_text(json.dumps({"written": _contents(draft)}))
            _check_replaceable(out, force)
            _replace_folder(target, draft)
    except OSError as error:
        raise cannot_write(out, error) from None


@contextmanager
def whole_file(out: Path) -> Iterator[BinaryIO]:
    """Yield a hidden file to fill, which becomes ``out`` if the block ends without error."""
    try:
        out.parent.mkdir(parents=True, exist_ok=True)
        with draft_beside(out) as draft:
            with draft.open("xb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            draft.replace(out)
    except OSError as error:
        raise cannot_write(out, error) from None


def write_whole(out: Path, text: str) -> None:
    """Create or replace one file in a single step."""
    with whole_file(out) as file:
        file.write(text.encode())
