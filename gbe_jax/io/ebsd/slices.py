"""Serial sections, as EBSD files in a list, a folder or an archive."""

import os
import re
import shutil
import tarfile
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import IO, Any

from numpy.typing import ArrayLike

from gbe_jax.data.grain_map import GrainMap
from gbe_jax.data.sections.stacks import stack_slices
from gbe_jax.data.selection import Selection
from gbe_jax.errors import InputError
from gbe_jax.io.ebsd.maps import find_reader, read_ebsd
from gbe_jax.io.limits import MOST_MAP_BYTES, require_size
from gbe_jax.io.naming import merged_warnings, rewording
from gbe_jax.io.text import PathLike

_ARCHIVES = (".tar", ".tar.gz", ".tgz", ".zip")
_MOST_ARCHIVE_BYTES = 2 * MOST_MAP_BYTES


def is_collection(path: PathLike) -> bool:
    return Path(path).is_dir() or Path(path).name.lower().endswith(_ARCHIVES)


def read_stack(
    slices: PathLike | Sequence[PathLike],
    spacing: ArrayLike,
    frame: str,
    threshold: float | None = None,
    **options: Any,
) -> GrainMap:
    """A 3-D map from aligned slices: see `stack_slices`. The `options` are those of `read_ebsd`.

    Files in a list are taken in its order; those in a folder or archive by name, with 2 before 10.
    """
    options["phase"] = Selection.of(options.get("phase"), options.get("symmetry"))
    with merged_warnings():
        if isinstance(slices, str | os.PathLike):
            with map_files(slices) as paths:
                maps = [read_ebsd(path, **options) for path in paths]
        else:
            maps = [read_ebsd(path, **options) for path in slices]
    return stack_slices(maps, spacing, frame, threshold)


@contextmanager
def map_files(path: PathLike) -> Iterator[list[Path]]:
    """The EBSD maps in a folder or an archive, in the order of the numbers in their names."""
    if not is_collection(path):
        raise InputError(f"{path} is one file: give all the slices, or their folder or archive.")
    with TemporaryDirectory() as scratch, rewording(lambda text: text.replace(scratch, str(path))):
        folder = Path(path) if Path(path).is_dir() else _unpack(path, Path(scratch))
        visible = (each for each in folder.iterdir() if each.is_file() and each.name[0] != ".")
        maps = [each for each in visible if each.suffix.lower() != ".crc" and find_reader(each)]
        if not maps:
            raise InputError(f"{path} holds no EBSD map. Give the folder with the maps themselves.")
        yield sorted(maps, key=lambda each: re.sub(r"\d+", lambda n: n[0].zfill(20), each.name))


def _unpack(path: PathLike, folder: Path) -> Path:
    """Write an archive's files into `folder` under their bare names, so that none can escape it."""
    try:
        total = 0
        for name, size, content in _members(path):
            require_size(total := total + size, _MOST_ARCHIVE_BYTES, f"{path} unpacks to")
            if (target := folder / Path(name).name).exists():
                raise InputError(
                    f"{path} holds {target.name} twice. Unpack it, and give one folder."
                )
            with target.open("wb") as file:
                shutil.copyfileobj(content, file)
    except (OSError, EOFError, tarfile.TarError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{path}: cannot unpack the archive ({error}). Copy it again.") from error
    return folder


def _members(path: PathLike) -> Iterator[tuple[str, int, IO[bytes]]]:
    if Path(path).suffix.lower() == ".zip":
        with zipfile.ZipFile(path) as zipped:
            files = (each for each in zipped.infolist() if not each.is_dir())
            yield from ((each.filename, each.file_size, zipped.open(each)) for each in files)
        return
    with tarfile.open(path) as archive:
        for member in archive:
            if member.isfile() and (file := archive.extractfile(member)):
                yield member.name, member.size, file
