"""Serial sections, as EBSD files in a list, a folder or an archive."""

import shutil
import tarfile
import zipfile
import zlib
from collections.abc import Generator, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from lzma import LZMAError
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import IO, Any

import numpy as np

from gbe_jax.data.grain_map import GrainMap
from gbe_jax.data.sections.stacks import stack_slices
from gbe_jax.data.selection import Selection
from gbe_jax.errors import InputError
from gbe_jax.io.limits import MOST_MAP_BYTES, require_size
from gbe_jax.io.naming import rewording
from gbe_jax.io.options import ReadOptions
from gbe_jax.io.paths import PathLike, is_path
from gbe_jax.io.readers.ebsd.maps import Slice, is_ebsd, natural_order, read_slices
from gbe_jax.io.readers.ebsd.unread import advice_for
from gbe_jax.io.readers.grain_maps.contents import stated_spacing

_ARCHIVES = (".tar", ".tar.gz", ".tgz", ".tar.bz2", ".tar.xz", ".zip")
_MOST_ARCHIVE_BYTES, _MOST_MEMBERS = 2 * MOST_MAP_BYTES, 20_000
_DAMAGE = OSError, EOFError, ValueError, tarfile.TarError, zipfile.BadZipFile, zlib.error, LZMAError


def is_collection(path: PathLike) -> bool:
    return Path(path).is_dir() or Path(path).name.lower().endswith(_ARCHIVES)


def read_all(
    given: PathLike | Sequence[PathLike], options: ReadOptions
) -> Generator[tuple[str, Slice], None, None]:
    """Every map of a file, a folder, an archive or a list of files, by name.

    A list is taken in its order, and a folder or an archive by name, with 2 before 10.
    """
    options = replace(options, phase=Selection.of(options.phase, options.symmetry))  # type: ignore[arg-type]
    if is_path(given) and is_collection(given):
        opened: Any = _map_files(given)
    else:
        opened, given = nullcontext([given] if is_path(given) else given), ""
    with opened as paths:
        for path in paths:
            name = str(Path(given, path.name) if given else path)  # type: ignore[arg-type]
            reading = read_slices(path, options)
            while True:
                with rewording(lambda text, at=path, name=name: text.replace(str(at), name)):  # type: ignore[misc]
                    if (each := next(reading, None)) is None:
                        break
                yield ", ".join(filter(None, (name, each.label))), each


def stack(slices: list[Slice], options: ReadOptions) -> GrainMap:
    """What the options leave open is taken from the files."""
    if (spacing := stated_spacing(options)) is None:
        gaps = np.diff([each.z for each in slices])
        if np.ptp(gaps) > 0.2 * gaps.mean():
            raise InputError(
                "the slices are not evenly spaced in z: give --spacing, or fill the gap"
            )
        spacing = gaps.mean()
    maps = [each.ebsd for each in slices]
    return stack_slices(maps, spacing, options.frame or slices[0].frame, options.threshold)


@contextmanager
def _map_files(path: PathLike) -> Iterator[list[Path]]:
    """The EBSD maps in a folder or an archive, in the order of the numbers in their names."""
    with TemporaryDirectory() as scratch:
        folder = Path(path) if Path(path).is_dir() else _unpack(path, Path(scratch))
        visible = (each for each in folder.iterdir() if each.is_file() and each.name[0] != ".")
        maps = [each for each in visible if each.suffix.lower() != ".crc" and is_ebsd(each)]
        if not maps:
            advice = next(filter(None, map(advice_for, sorted(folder.iterdir()))), "")
            raise InputError(
                f"{path} holds no EBSD map. Give the folder with the maps themselves, or each "
                f"table by its name. {advice[:1].upper()}{advice[1:]}".strip()
            )
        yield sorted(maps, key=lambda each: natural_order(each.name))


def _unpack(path: PathLike, folder: Path) -> Path:
    """Write an archive's files into `folder` under their bare names, so that none can escape it."""
    try:
        total = 0
        for count, (name, size, content) in enumerate(_members(path), start=1):
            require_size(total := total + size, _MOST_ARCHIVE_BYTES, f"{path} unpacks to")
            if count > _MOST_MEMBERS:
                raise InputError(f"{path} holds over {_MOST_MEMBERS:,} files. Unpack it first.")
            target = folder / name.replace("\\", "/").rpartition("/")[2]
            if target.name.startswith(".") or target == folder:  # a desktop's own notes
                continue
            if target.exists() and is_ebsd(target):
                raise InputError(
                    f"{path} holds {target.name} twice. Unpack it, and give one folder."
                )
            with target.open("wb") as file:
                shutil.copyfileobj(content, file)
    except InputError:
        raise
    except RuntimeError as error:
        cause = "a password" if "password" in str(error) else "a compression that is not supported"
        raise InputError(f"{path} has {cause}. Unpack it first, and give the folder.") from error
    except _DAMAGE as error:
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
