"""A small array of numbers, above all in a text file as a person or a spreadsheet saves it."""

import csv
import re
from itertools import groupby
from pathlib import Path

import numpy as np

from clearstack.storage.model.errors import FileError
from clearstack.storage.model.layout import Array
from clearstack.storage.places.documents import read_text
from clearstack.storage.places.paths import split_dataset

SUFFIXES = (".npy", ".txt", ".csv", ".tsv", ".dat", ".tlt", ".rawtlt")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", re.IGNORECASE | re.ASCII)
_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?]|#+[,;\t]).*")  # but not a spreadsheet's error
_WITH_COMMA = re.compile(r"[-+]?\d+,\d+(e[-+]?\d+)?", re.IGNORECASE)


def read_numbers(path: Path) -> Array:
    """From text, a .npy, or a dataset of an HDF5 file."""
    path, dataset = split_dataset(path)
    try:
        if dataset:
            import h5py

            with h5py.File(path) as file:
                return np.asarray(file[dataset][()])
        return (
            np.asarray(np.load(path, mmap_mode="r")) if path.suffix.lower() == ".npy" else _read_table(path)
        )
    except (ValueError, EOFError, KeyError, TypeError) as error:
        raise FileError(
            f"{path} holds no array of numbers{f' at {dataset}' * bool(dataset)}: check it"
        ) from error


def _read_table(path: Path) -> Array:
    """(block, row, column). Equal blocks of several rows, between empty lines, are the slices of a volume."""
    text = re.sub(r"\Asep=.", "", read_text(path)).replace("\N{MINUS SIGN}", "-")
    lines = [_COMMENT.sub("", line).strip() for line in text.splitlines()]
    delimiter = _delimiter(path, lines)
    rows = [_row(f"{path}, line {number}", line, delimiter) for number, line in enumerate(lines, 1)]
    if not (full := [row for row in rows if row]):
        raise FileError(f"{path} holds no numbers: give a line of them for each row")
    for number, row in enumerate(rows, 1):
        if row and len(row) != len(full[0]):
            raise FileError(
                f"{path}, line {number} has {len(row)} numbers, and the first row {len(full[0])}: "
                "give each row as many"
            )
    if _counts(full[0]) and len(full) > 1 and not _counts(full[1]):
        raise FileError(f"the first row of {path} seems to number the columns: save it with no header")
    heights = {len(list(block)) for filled, block in groupby(rows, bool) if filled}
    height = heights.pop() if len(heights) == 1 and heights != {1} else len(full)
    return np.array(full).reshape(-1, height, len(full[0]))


def _delimiter(path: Path, lines: list[str]) -> str:
    """Beside any other, a comma is a decimal mark."""
    if found := next((mark for mark in ";\t|" if any(mark in line for line in lines)), None):
        return found
    words = [line.split() for line in lines if line]
    if any(word.strip(",") != word or word.count(",") > 1 for line in words for word in line):
        return ","
    if any(words) and all(len(line) == 1 and _WITH_COMMA.fullmatch(line[0]) for line in words):
        raise FileError(f"{path} may have two columns, or one with decimal commas: write decimal points")
    return "," if all(len(line) == 1 for line in words) else " "


def _row(place: str, line: str, delimiter: str) -> list[float]:
    if delimiter == " ":
        cells = line.split()
    else:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    cells = [cell.strip().strip('"') for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    for cell in cells:
        if not _NUMBER.fullmatch(cell.replace(",", ".")):
            raise FileError(
                f"{place}: {cell[:40]!r} is not a number: leave only numbers, or start the line with #"
            )
    return [float(cell.replace(",", ".")) for cell in cells]


def _counts(row: list[float]) -> bool:
    return len(row) > 2 and row[0] in (0, 1) and bool((np.diff(row) == 1).all())
