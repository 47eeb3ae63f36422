"""Text files as people save them: any encoding, any separator, numbers spelled many ways."""

import codecs
import gzip
import io
import re
import zlib
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

import numpy as np

from gbe_jax.errors import InputError
from gbe_jax.io.limits import MOST_TABLE_BYTES, refuse_records, require_size
from gbe_jax.io.paths import PathLike
from gbe_jax.io.readers.workbooks import ZIP_SIGNATURE, is_workbook, sheet_text, top_text

HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_BYTE_ORDER_MARKS = {  # UTF-32 first: its little-endian mark begins with that of UTF-16
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_LOOK_ALIKES = {
    "\r\n": "\n",
    "\r": "\n",
    "\ufeff": "",
    "\u200b": "",
    "\x1a": "",
    "−": "-",
    "–": "-",
}

_UNPACKED_BLOCK, _BLOCK_CHARACTERS = 1 << 24, 1 << 16
# A spreadsheet's #DIV/0! or #N/A is a damaged number, not a comment.
_COMMENT = re.compile(r"(?:#(?!N/A|[A-Z/0]+[!?])|(?<![^\s\"])(?:[!%]|//)).*")
_PUNCTUATION = ",;|\"'[]°"
_BRACKETED_NEGATIVE = re.compile(r"\(\d*\.\d+\)")
_QUOTED_DECIMAL = re.compile(r'"([-+]?\d+),(\d+(?:[eEdD][-+]?\d+)?)"')
_WORDLESS_LINE = re.compile(r"^[-+\d.,;|\"eEdD \t\xa0]+$", re.MULTILINE)
_FORTRAN_EXPONENT = re.compile(r"(?<=[\d.])[dD](?=[-+]?\d)")
_JOINT = re.compile(r"(?<=[\d.])(?=[-+]\d*\.)|(?<=[eEdD][-+]\d\d)(?=\d?\.)")


def read_bytes(path: PathLike, size: int = -1) -> bytes:
    """The first `size` bytes of a file, or all of them."""
    try:
        with Path(path).open("rb") as file:
            return file.read(size)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}. Check the path.") from error


def read_unpacked(path: PathLike, limit: int) -> bytes:
    """The bytes of a plain or gzipped file. Neither size may exceed `limit`."""
    with suppress(OSError):  # `read_bytes` explains
        require_size(Path(path).stat().st_size, limit, f"{path} holds")
    content = read_bytes(path) if Path(path).is_file() else read_bytes(path, limit + 1)
    require_size(len(content), limit, f"{path} holds")
    if not content.startswith(b"\x1f\x8b"):
        return content
    try:
        with gzip.open(io.BytesIO(content)) as file:
            if (size := len(start := file.read(_UNPACKED_BLOCK))) < _UNPACKED_BLOCK:
                return start
            # A gzip file does not state its size reliably, so it is measured before it is kept.
            while block := file.read(_UNPACKED_BLOCK):
                require_size(size := size + len(block), limit, f"{path} unpacks to")
            file.seek(0)
            return file.read()
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(
            f"{path}: the gzip file is damaged or cut short ({error}). Copy it again."
        ) from error


def read_text(path: PathLike, *, limit: int = MOST_TABLE_BYTES, sheet: str | None = None) -> str:
    """The text of a plain or gzipped file, or of a workbook's sheet, with Unix line ends."""
    content = read_unpacked(path, limit)
    if content.startswith(ZIP_SIGNATURE) and is_workbook(io.BytesIO(content)):
        content = sheet_text(content, sheet, path).encode()
    elif sheet is not None:
        raise InputError(f"{path} is not an Excel workbook: leave out --sheet.")
    if content.startswith(HDF5_SIGNATURE):
        raise InputError(
            f"{path} is an HDF5 file, not text. If it is a grain map, unpack it if need be, and "
            "get its junctions with `gbe-jax extract` or `gbe_jax.extract_junctions`."
        )
    text = _decode(content)
    if "\0" in text:
        raise InputError(
            f"{path}, line {text.count(chr(10), 0, text.index(chr(0))) + 1}: this is binary data, "
            "not text. Unpack an archive, save a spreadsheet as .xlsx or CSV, save arrays with "
            "np.savez, or copy a damaged file again."
        )
    for found, meant in _LOOK_ALIKES.items():
        if found[0] in text:
            text = text.replace(found, meant)
    if not text or text.isspace():
        raise InputError(f"{path} is empty. Check the program that wrote it.")
    return text


def read_head(path: PathLike, size: int = 50_000) -> str:
    """The start of a plain or gzipped file, to recognise it by. Damage is left to `read_text`."""
    content = read_bytes(path, size)
    if content.startswith(ZIP_SIGNATURE) and is_workbook(path):
        return top_text(read_unpacked(path, MOST_TABLE_BYTES), path)[:size]
    if content.startswith(b"\x1f\x8b"):
        try:
            content = zlib.decompressobj(zlib.MAX_WBITS | 16).decompress(content, size)
        except zlib.error:
            return ""
    # A character cut in two would make UTF-8 pass for a code page.
    whole = content if len(content) < size else content.rstrip(bytes(range(128, 256)))
    return _decode(whole).replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n")


def _decode(content: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return content.decode(encoding, errors="replace")
    even, odd = (content[start:400:2].count(0) for start in (0, 1))
    if abs(even - odd) > len(content[:400]) / 3:
        return content.decode("utf-16-be" if even > odd else "utf-16-le", errors="replace")
    try:
        return content.decode()
    except UnicodeDecodeError:  # the numbers are the same in every code page
        return content.replace(codecs.BOM_UTF8, b"").decode("cp1252", errors="replace")


def is_comment(line: str) -> bool:
    """Whether a whole line is a comment."""
    return bool(_COMMENT.match(line.lstrip(' \t"')))


def parse_number(word: str) -> float:
    """Like `float`, but with Fortran's D exponents and without Python's underscores."""
    if "_" in word:
        raise ValueError(word)
    return float(_FORTRAN_EXPONENT.sub("e", word))


@dataclass(frozen=True)
class NumberLines:
    """The lines of a text that hold numbers alone, and apart from them the lines with words."""

    values: np.ndarray
    widths: np.ndarray
    line_numbers: np.ndarray
    worded: dict[int, list[str]]

    def without(self, dropped: np.ndarray) -> "NumberLines":
        """The same, less the lines in a mask."""
        kept = ~dropped
        values = self.values[np.repeat(kept, self.widths)]
        return NumberLines(values, self.widths[kept], self.line_numbers[kept], self.worded)


def split_numbers(text: str, most: float = np.inf) -> NumberLines:
    """Find the numbers on each line, whatever separates them. Comments and blank lines go.

    More than `most` numbers are refused as too many records.
    """
    if any(mark in text for mark in "#!%/"):
        text = _COMMENT.sub("", text)
    if "," in text:
        text = _QUOTED_DECIMAL.sub(r"\1.\2", text)
        if _has_decimal_commas(text):
            text = text.replace(",", ".")
    # Round brackets may enclose a vector, but around one number they may be an accountant's minus.
    for mark in _PUNCTUATION + ("" if _BRACKETED_NEGATIVE.search(text) else "()"):
        text = text.replace(mark, " ")
    if "D" in text:  # keeps Fortran's files on the fast path
        text = text.replace("D+", "e+").replace("D-", "e-")

    values: list[np.ndarray] = []
    widths: list[np.ndarray] = []
    worded: dict[int, list[str]] = {}
    start = lines_before = count = 0
    while start < len(text):
        end = text.find("\n", start + _BLOCK_CHARACTERS) + 1 or len(text)
        block = text[start:end].removesuffix("\n")
        try:
            block_values, block_widths = _split_plain(block)
        except ValueError:
            block_values, block_widths = _split_with_care(block, lines_before + 1, worded)
        values.append(block_values)
        widths.append(block_widths)
        if (count := count + len(block_values)) > most:
            refuse_records()
        start, lines_before = end, lines_before + len(block_widths)
    every_width = np.concatenate([np.zeros(0, int), *widths])
    filled = np.flatnonzero(every_width)
    return NumberLines(np.concatenate([[], *values]), every_width[filled], filled + 1, worded)


def _split_plain(block: str) -> tuple[np.ndarray, np.ndarray]:
    """The numbers and how many each line has. Raises `ValueError` at anything but plain numbers."""
    content = block.encode("ascii")
    if content.translate(None, b"0123456789.+-eE \t\n"):
        raise ValueError
    codes = np.frombuffer(b"\n" + content + b"\n", np.uint8)
    blank = codes <= ord(" ")
    starts = np.flatnonzero(blank[:-1] & ~blank[1:])
    widths = np.diff(np.searchsorted(starts, np.flatnonzero(codes == ord("\n"))))
    return np.fromiter(map(float, content.split()), float, len(starts)), widths


def _split_with_care(
    block: str, first_line: int, worded: dict[int, list[str]]
) -> tuple[np.ndarray, np.ndarray]:
    """The same for any text. Lines with words count as blank, and are added to `worded`."""
    rows = []
    for number, line in enumerate(block.split("\n"), start=first_line):
        try:
            rows.append([value for word in line.split() for value in numbers_in(word)])
        except ValueError:
            rows.append([])
            worded[number] = line.split()
    return np.fromiter(chain.from_iterable(rows), float), np.array([len(row) for row in rows])


def numbers_in(word: str) -> list[float]:
    """The numbers in a word: one, or several where fixed-width columns touch."""
    if "_" not in word:
        try:
            return [float(word)]
        except ValueError:
            pass
    numbers = []
    for piece in _JOINT.split(word):
        parts = [piece]
        decimals = len(piece.rpartition(".")[2])
        if piece.count(".") > 1:  # all have as many decimals as the last
            parts = re.split(rf"(?<=\.\d{{{decimals}}})(?=\d+\.)", piece)
        numbers += [parse_number(part) for part in parts]
    return numbers


def _has_decimal_commas(text: str) -> bool:
    """Whether commas stand inside numbers rather than between them, by the lines with no words."""
    sample = " ".join(_WORDLESS_LINE.findall(text[:50_000]))
    fields = re.split(r"[;|\s]+", sample)
    inside = sum(bool(re.fullmatch(r"[-+]?\d*,\d+([eEdD][-+]?\d+)?", field)) for field in fields)
    return inside > sample.count(".") and inside > sample.count(",") / 2
