"""What the headers of NRRD and MetaImage share: lines of text, which may name files with the samples."""

import codecs
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

import numpy as np
from numpy.typing import ArrayLike

from clearstack.storage.model.errors import FileError

_LONGEST_LINE = 16 << 20
_LIST = re.compile(r"LIST(\s+\dD?)?", re.IGNORECASE)
_PATTERN = re.compile(r"([^%]*%\d*[di][^%]*?)((?:\s+-?\d+){0,4})")


def lines_of(file: BinaryIO) -> Iterator[str]:
    """The file stays just after the last line that was taken. Bytes that are no UTF-8 are kept as such."""
    while line := file.readline(_LONGEST_LINE):
        if b"\0" in line:
            raise ValueError("it runs into binary data")
        if b"\r" in line.rstrip():
            raise ValueError("its lines end in CR alone")
        yield line.removeprefix(codecs.BOM_UTF8).decode(errors="surrogateescape").strip()


def as_header(lines: Iterable[str]) -> bytes:
    return "".join(line + "\n" for line in lines).encode(errors="surrogateescape")


def numerals(values: ArrayLike, between: str = " ") -> str:
    """The shortest text that gives these doubles back."""
    return between.join(repr(float(value) + 0.0).removesuffix(".0") for value in np.ravel(values))


@contextmanager
def parsing(path: Path, name: str, *errors: type[Exception]) -> Iterator[None]:
    """A field that is missing or makes no sense is refused as damage to the header."""
    expected: tuple[type[Exception], ...] = (KeyError, ValueError, IndexError, OverflowError, *errors)
    try:
        with np.errstate(all="ignore"):  # numbers that are not finite are judged once all are known
            yield
    except expected as error:
        cause = f"it lacks the field {error}" if isinstance(error, KeyError) else error
        raise FileError(f"{path} has a damaged header, or is not {name} ({cause}): write it again") from error


def data_files(header: Path, named: str, lines: Iterator[str], slices: int) -> list[Path]:
    """The files that a field names: one, a pattern with its range, or a LIST in the `lines` that follow."""
    names: Iterable[str] = [named]
    if _LIST.fullmatch(named):
        names = filter(None, lines)
    elif (pattern := _PATTERN.fullmatch(named)) and not (header.parent / named).is_file():
        numbers = list(map(int, pattern[2].split()))
        first = numbers[0] if numbers else 1
        last = numbers[1] if len(numbers) > 1 else first + slices - 1
        step = numbers[2] if len(numbers) > 2 else 1
        names = (pattern[1] % number for number in range(first, last + (1 if step > 0 else -1), step))
    if not (files := [_beside(header, name) for name in names]):
        raise ValueError("its list of data files is empty")
    return files


def _beside(header: Path, name: str) -> Path:
    """A header from Windows may have quotes, backslashes, or the letters of its own code page."""
    recoded = name.encode(errors="surrogateescape").decode("cp1252", "replace")
    for spelling in (name, name.strip('"').replace("\\", "/"), recoded):
        if (path := header.parent / spelling).is_file():
            return path
    raise FileError(f"{header} lacks its data file {name!r}: put that beside it, or correct the name in it")
