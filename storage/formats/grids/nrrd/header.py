"""The header of an NRRD. Pynrrd parses the values, once their spelling is the usual one."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import nrrd

# The first name of each is the one that is written.
TYPES = {
    "i1": ("int8", "int8_t", "signed char"),
    "u1": ("uint8", "uint8_t", "uchar", "unsigned char"),
    "i2": ("int16", "int16_t", "short", "short int", "signed short", "signed short int"),
    "u2": ("uint16", "uint16_t", "ushort", "unsigned short", "unsigned short int"),
    "i4": ("int32", "int32_t", "int", "signed int"),
    "u4": ("uint32", "uint32_t", "uint", "unsigned int"),
    "i8": (
        "int64",
        "int64_t",
        "longlong",
        "long long",
        "long long int",
        "signed long long",
        "signed long long int",
    ),
    "u8": ("uint64", "uint64_t", "ulonglong", "unsigned long long", "unsigned long long int"),
    "f4": ("float",),
    "f8": ("double",),
}
_SPACED = "data file,line skip,byte skip,axis mins,axis maxs,old min,old max,sample units,space dimension,"
_SPACED += "space directions,space origin,space units,measurement frame"
_USUAL = {name.replace(" ", ""): name for name in _SPACED.split(",")} | {"centers": "centerings"}
_CASELESS = ("type", "encoding", "endian", "space", "kinds", "centerings", "space directions")
_FOR_EACH_AXIS = ("sizes", "kinds", "spacings", "space directions", "units", "axis mins", "centerings")


@dataclass(frozen=True)
class Header:
    """Its fields as text, by their usual names; and the lines of a program's own keys and values."""

    fields: dict[str, str]
    pairs: list[str]

    @staticmethod
    def read(lines: Iterator[str]) -> "Header":
        """Takes the lines up to the blank one, or up to a list of data files."""
        if not re.fullmatch("NRRD000[1-5]", magic := next(lines, ""), re.IGNORECASE):
            raise ValueError(f"it starts with {magic[:12]!r}, and not with NRRD0001 to NRRD0005")
        header = Header({}, [])
        for line in iter(lambda: next(lines, ""), ""):
            name, colon, value = line.partition(":")
            if line.startswith("#"):
                continue
            if not colon:
                raise ValueError(f"the line {line[:40]!r} is no field")
            if value.startswith("=") or (":=" in value and not _is_prose(name)):
                header.pairs.append(line)
                continue
            name, value = _usual(name), value.strip()
            if header.fields.setdefault(name, value) != value:
                raise ValueError(f"it has two values for {name}")
            if name == "data file" and re.fullmatch(r"LIST(\s+\d)?", value, re.IGNORECASE):
                break
        return header

    @cached_property
    def values(self) -> dict[str, Any]:
        lines = (f"{name}: {_tidied(name, value)}" for name, value in self.fields.items())
        values = dict(nrrd.read_header(["NRRD0005", *lines]))
        for name in _FOR_EACH_AXIS:
            if name in values and len(values[name]) != values["dimension"]:
                raise ValueError(f"{name} has {len(values[name])} entries for {values['dimension']} axes")
        return values

    def along(self, name: str, default: Any) -> list[Any]:
        """A field's entry for each axis, from the fastest on."""
        return list(self.values.get(name, [default] * self.values["dimension"]))

    @property
    def signs(self) -> list[int]:
        """What turns its coordinates into LPS, and back. A space that names no anatomy is taken as it is."""
        space = self.values.get("space", "")
        right, front = space.startswith(("right", "ras")), "anterior" in space or space[:3] in ("ras", "las")
        return [-1 if right else 1, -1 if front else 1, 1]


def _usual(name: str) -> str:
    squeezed = "".join(name.lower().split())
    return _USUAL.get(squeezed, squeezed)


def _is_prose(name: str) -> bool:
    """Whether a field may have := in its value. In any other line, the first colon is part of a key."""
    return _usual(name) in ("content", "labels", "data file")


def _tidied(name: str, value: str) -> str:
    if name in ("space directions", "space origin", "measurement frame"):
        value = re.sub(r"\([^)]*\)", lambda vector: "".join(vector[0].split()) + " ", value)
    return " ".join(value.lower().split()) if name in _CASELESS else value
