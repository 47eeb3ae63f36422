"""Write several files that belong together: all of them, or none."""

import os
import shutil
import signal
import sys
import tempfile
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from gbe_jax.errors import InputError

_PREFIX = ".staged-"


def require_writable(folder: Path, names: Iterable[str]) -> None:
    """Find out, before any work is done and leaving no trace, that these files can be written."""
    try:
        existing = next(
            path for path in [folder, *folder.absolute().parents] if os.path.lexists(path)
        )
        with tempfile.TemporaryFile(dir=existing, buffering=0) as probe:
            probe.write(bytes(4096))
        folders = [folder / name for name in names if (folder / name).is_dir()]
    except OSError as error:
        raise InputError(
            f"cannot write in {folder}: {error.strerror or error}. Choose another place with -o."
        ) from error
    if folders:
        raise InputError(f"cannot write {folders[0]}: it is a folder. Choose another name with -o.")


@contextmanager
def reserved(folder: Path) -> Iterator[None]:
    """Keep other runs out of a folder. The system lifts the lock however this process ends."""
    made = [each for each in (folder, *folder.absolute().parents) if not each.exists()]
    folder.mkdir(parents=True, exist_ok=True)
    try:
        handle = _lock(folder)
    except (BlockingIOError, FileExistsError):
        raise InputError(
            f"another run of gbe-jax is writing in {folder}. Wait for it, or choose another place "
            "with -o."
        ) from None
    try:
        _discard_stages(folder)
        yield
    finally:
        os.close(handle)
        with suppress(OSError):  # only empty ones go
            for each in made:
                each.rmdir()


def _lock(folder: Path) -> int:
    if sys.platform == "win32":
        return os.open(folder / ".lock", os.O_CREAT | os.O_EXCL | os.O_TEMPORARY)
    import fcntl

    handle = os.open(folder, os.O_RDONLY)
    try:
        fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        os.close(handle)
        raise
    except OSError:  # some network file systems have no locks
        pass
    return handle


@contextmanager
def staged(folder: Path) -> Iterator[Path]:
    """Yield a scratch folder whose files replace those in `folder` only if the block succeeds.

    All the writing is over before the first rename, and if a rename fails the others are undone.
    """
    stage = None
    try:
        folder.mkdir(parents=True, exist_ok=True)
        stage = Path(tempfile.mkdtemp(prefix=_PREFIX, dir=folder))
        yield stage
        with _uninterrupted():
            _exchange(stage, folder)
    except (OSError, InputError) as error:
        cause = error if isinstance(error, OSError) else error.__cause__
        if not isinstance(cause, OSError):
            raise
        raise InputError(
            f"cannot write in {folder}: {cause.strerror or cause}. Free some space or choose "
            "another place; any earlier result there is unchanged."
        ) from error
    finally:
        if stage:
            shutil.rmtree(stage, ignore_errors=True)


def _exchange(stage: Path, folder: Path) -> None:
    """Move the staged files in, or put the earlier ones back: Windows replaces no open file."""
    names = sorted(path.name for path in stage.iterdir())
    earlier = Path(tempfile.mkdtemp(dir=stage))
    for name in names:
        if (folder / name).is_file():
            try:
                (earlier / name).hardlink_to(folder / name)
            except OSError:  # not every file system has links
                shutil.copy2(folder / name, earlier / name)
    for done, name in enumerate(names):
        try:
            (stage / name).replace(folder / name)
        except OSError as error:
            for replaced in names[:done]:
                if (earlier / replaced).exists():
                    (earlier / replaced).replace(folder / replaced)
                else:
                    (folder / replaced).unlink()
            if not isinstance(error, PermissionError):
                raise
            raise InputError(
                f"cannot replace {folder / name}: {error.strerror or error}. Close any program "
                "that has it open, or choose another place; the earlier result is unchanged."
            ) from None


def _discard_stages(folder: Path) -> None:
    """Remove the scratch folders that killed processes left behind."""
    for stage in folder.glob(f"{_PREFIX}*"):
        shutil.rmtree(stage, ignore_errors=True)


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Hold back Ctrl-C and a scheduler's SIGTERM until the block ends."""
    held: list[int] = []
    is_main = threading.current_thread() is threading.main_thread()
    handlers = {
        number: signal.signal(number, lambda caught, _: held.append(caught))
        for number in ((signal.SIGINT, signal.SIGTERM) if is_main else ())
    }
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        for caught in held:
            signal.raise_signal(caught)
