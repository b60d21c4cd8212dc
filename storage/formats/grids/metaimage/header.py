"""The header of a MetaImage: a key and its value on each line, down to the name of the data file."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from clearstack.storage.model.layout import Array

# A long has four bytes on any machine. The first name of a type is the one that is written.
TYPES = {"MET_CHAR": "i1", "MET_UCHAR": "u1", "MET_SHORT": "i2", "MET_USHORT": "u2", "MET_INT": "i4"}
TYPES |= {"MET_UINT": "u4", "MET_LONG": "i4", "MET_ULONG": "u4", "MET_LONG_LONG": "i8"}
TYPES |= {"MET_ULONG_LONG": "u8", "MET_FLOAT": "f4", "MET_DOUBLE": "f8"}
# Our own key, which makes a third axis time. It has the seconds between frames, or 0 for unknown.
FRAME_INTERVAL = "FrameInterval"
_SYNONYMS = {"position": "offset", "origin": "offset", "orientation": "transformmatrix"}
_SYNONYMS |= {"rotation": "transformmatrix", "elementbyteordermsb": "binarydatabyteordermsb"}


@dataclass(frozen=True)
class Header:
    """Each field's key as it was spelt, and its value. Any spelling or synonym of the key finds it."""

    fields: dict[str, tuple[str, str]]

    @staticmethod
    def read(lines: Iterator[str]) -> "Header":
        header = Header({})
        for line in lines:
            key, equals, value = map(str.strip, line.partition("="))
            if equals and not key.startswith(("#", "//")):
                header.fields[usual(key)] = key, value
            if "ElementDataFile" in header:
                break
        return header

    def __contains__(self, key: str) -> bool:
        return usual(key) in self.fields

    def text(self, key: str, default: str | None = None) -> str:
        if key in self:
            return self.fields[usual(key)][1]
        if default is None:
            raise KeyError(key)
        return default

    def flag(self, key: str, *, default: bool = False) -> bool:
        if (initial := self.text(key, str(default))[:1].lower()) not in ("t", "1", "f", "0"):
            raise ValueError(f"{key} is neither True nor False")
        return initial in "t1"

    def numbers(self, key: str, default: Array) -> Array:
        """As many as the default has, in its shape."""
        if key not in self:
            return default
        if len(words := self.text(key).split()) != default.size:
            raise ValueError(f"{key} has {len(words)} numbers, and not {default.size}")
        return np.array(words, float).reshape(default.shape)


def usual(key: str) -> str:
    return _SYNONYMS.get(key.lower(), key.lower())
