"""The ways in which a file may code its samples. Each is undone a block at a time."""

import bz2
import os
import re
import zlib
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO, Literal

import numpy as np

from clearstack.storage.model.errors import FileError

Coding = Literal["raw", "deflate", "bzip2", "text"]  # deflate is in the wrapping of gzip or of zlib

GZIP = b"\x1f\x8b"
_BLOCK = 1 << 20
_EITHER_WRAPPING = zlib.MAX_WBITS | 32
_LONGEST_NUMBER = 400  # letters, of a double with no exponent


def decoded(path: Path, start: int, coding: Coding, dtype: np.dtype[Any]) -> Iterator[bytes]:
    """The bytes that a file codes from `start` on. A checksum is compared only after the last block."""
    with path.open("rb") as file:
        file.seek(start)
        try:
            if coding == "text":
                yield from _parsed(file, dtype)
            elif coding == "deflate":
                yield from _inflated(file)
            else:
                yield from iter(partial((bz2.BZ2File(file) if coding == "bzip2" else file).read, _BLOCK), b"")
        except (ValueError, OverflowError) as error:
            raise FileError(f"{path} has text that is no {dtype.name} ({error}): write it again") from error
        except (EOFError, OSError, zlib.error) as error:
            if getattr(error, "errno", None):  # of the disk, and not of bzip2
                raise
            raise FileError(f"{path} is truncated or damaged ({error}): copy it again") from error


def _inflated(file: BinaryIO) -> Iterator[bytes]:
    """A gzip file may have several members."""
    inflater, packed = zlib.decompressobj(_EITHER_WRAPPING), b""
    while True:
        packed = packed or file.read(_BLOCK)
        block = inflater.decompress(packed, _BLOCK)
        if not (block or packed or inflater.eof):
            raise EOFError("its compressed data ends early")
        yield block
        packed = inflater.unconsumed_tail
        if inflater.eof:
            file.seek(-len(inflater.unused_data), os.SEEK_CUR)
            if (packed := file.read(len(GZIP))) != GZIP:
                return
            inflater = zlib.decompressobj(_EITHER_WRAPPING)


def _parsed(file: BinaryIO, dtype: np.dtype[Any]) -> Iterator[bytes]:
    number, cut = float if dtype.kind == "f" else int, b""
    while text := cut + (block := file.read(_BLOCK >> 2)):
        words = re.split(rb"[\s,]+", text)
        cut = words.pop() if block else b""
        if len(cut) > _LONGEST_NUMBER:
            raise ValueError("it has no spaces")
        yield np.array([number(word) for word in words if word], dtype).tobytes()
