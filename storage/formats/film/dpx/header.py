"""The header of a DPX file, as bytes of which a few fields are read and changed."""

import struct
from dataclasses import dataclass
from typing import Any

from clearstack.storage.formats.pictures.structure import DPX

GENERIC, STANDARD = 1664, 2048  # bytes: without and with the part for film and television
LUMA, RGB, RGBA, ABGR = 6, 50, 51, 52
# By descriptor. Those before the luma are a colour separation, a matte, or the maker's own.
CHANNELS = {**dict.fromkeys((0, 1, 2, 3, 4, LUMA), 1), RGB: 3, RGBA: 4, ABGR: 4}

# The place and type of each. Those from `signed` to `image_padding` are of the first image element.
_FIELDS = {
    "offset": (4, "I"),
    "version": (8, "8s"),
    "size": (16, "I"),
    "ditto": (20, "I"),
    "generic_size": (24, "I"),
    "industry_size": (28, "I"),
    "user_size": (32, "I"),
    "creator": (160, "100s"),
    "orientation": (768, "H"),
    "elements": (770, "H"),
    "width": (772, "I"),
    "height": (776, "I"),
    "signed": (780, "I"),
    "low_code": (784, "I"),
    "high_code": (792, "I"),
    "descriptor": (800, "B"),
    "transfer": (801, "B"),
    "colorimetry": (802, "B"),
    "bits": (803, "B"),
    "packing": (804, "H"),
    "encoding": (806, "H"),
    "element_offset": (808, "I"),
    "line_padding": (812, "I"),
    "image_padding": (816, "I"),
    "device": (1556, "32s"),
    "aspect_across": (1628, "I"),
    "aspect_down": (1632, "I"),
    "key_code": (1664, "16s"),
    "position": (1712, "I"),
    "film_rate": (1724, "f"),
    "time_code": (1920, "I"),
    "video_rate": (1940, "f"),
    "black_code": (1952, "f"),
    "white_code": (1964, "f"),
}
# The runs of numbers. Where they are undefined they are all ones, and text is all zeros.
_NUMBERS = (
    (660, 664),
    *((start, start + 40) for start in range(780, 1356, 72)),
    (1408, 1432),
    (1620, 1644),
    (1712, 1732),
    (1920, 1931),
    (1932, 1972),
)


@dataclass
class Header:
    """All that comes before the pixels, the user's data too."""

    content: bytearray

    @classmethod
    def blank(cls, order: str = ">") -> "Header":
        """That of one upright image of unsigned values, of which nothing else is known."""
        header = cls(bytearray(DPX[order == "<"]).ljust(STANDARD, b"\0"))
        for start, stop in _NUMBERS:
            header.content[start:stop] = b"\xff" * (stop - start)
        header.set(version=b"V2.0", ditto=1, generic_size=GENERIC, industry_size=STANDARD - GENERIC)
        header.set(offset=STANDARD, element_offset=STANDARD, elements=1, signed=0, encoding=0)
        header.set(transfer=0, colorimetry=0, line_padding=0, image_padding=0)
        return header

    @property
    def order(self) -> str:
        return ">" if self.content.startswith(DPX[0]) else "<"

    def __getitem__(self, name: str) -> Any:
        """None where a field is undefined, or lies beyond a short header."""
        place, kind = _FIELDS[name]
        size = struct.calcsize(kind)
        if (stored := self.content[place : place + size]) in (b"\xff" * size, b"") or len(stored) < size:
            return None
        (value,) = struct.unpack(self.order + kind, stored)
        return value.rstrip(b"\0") if isinstance(value, bytes) else value

    def set(self, **values: Any) -> None:
        for name, value in values.items():
            place, kind = _FIELDS[name]
            struct.pack_into(self.order + kind, self.content, place, value)

    @property
    def channels(self) -> int:
        return CHANNELS[self["descriptor"]]

    @property
    def steps(self) -> tuple[slice, slice, slice]:
        """What turns stored (y, x, c) upright and into RGBA, and back."""
        orientation = self["orientation"] or 0
        turned = orientation & 2, orientation & 1, self["descriptor"] == ABGR
        down, across, channels = (slice(None, None, -1 if one else 1) for one in turned)
        return down, across, channels
