"""Which channels of an EXR file are its picture."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from clearstack.storage.formats.film.exr.header import Part
from clearstack.storage.model.errors import FileError, some

_LETTERS = {"red": "r", "green": "g", "blue": "b", "alpha": "a"}
_BEAUTIES = ("", "rgba", "rgb", "beauty", "combined")  # what renderers call the finished picture


class Picture(NamedTuple):
    part: int
    layer: str
    channels: list[str]  # R, G, B and any A; or one
    dtype: str

    def others(self, parts: Sequence[Part]) -> list[str]:
        """The names of all other channels and parts."""
        channels = [name for name in parts[self.part].channels if name not in self.channels]
        return channels + [part.name for number, part in enumerate(parts) if number != self.part]


def picture_in(path: Path, parts: Sequence[Part]) -> Picture:
    """Colours before grey, and the finished picture before any other layer. Else the first."""

    def rank(picture: Picture) -> tuple[bool, bool]:
        return len(picture.channels) == 1, picture.layer.rpartition(".")[2].casefold() not in _BEAUTIES

    found = [picture for number, part in enumerate(parts) for picture in _pictures(number, part)]
    if not found:
        listed = some([name for part in parts for name in part.channels])
        raise FileError(
            f"{path} is OpenEXR with no R, G and B and no Y of floats, but {listed}: save it as RGB"
        )
    return min(found, key=rank)


def _pictures(number: int, part: Part) -> Iterator[Picture]:
    dtypes = {name: one.dtype for name, one in part.channels.items() if one.dtype.startswith("float")}
    layers: dict[str, dict[str, str]] = {}
    for name in dtypes:
        layer, _, own = name.rpartition(".")
        layers.setdefault(layer, {})[_LETTERS.get(own.casefold(), own.casefold())] = name
    for layer, names in layers.items():
        if names.keys() >= set("rgb"):
            channels = [names[letter] for letter in "rgb"]
        elif "y" in names and names.keys().isdisjoint({"x", "ry", "by"}):  # which make a vector, or colours
            channels = [names["y"]]
        elif len(dtypes) == 1:  # a matte, or a depth
            channels = list(dtypes)
        else:
            continue
        dtype = max(dtypes[name] for name in channels)
        # A clip has one type. An opacity of another stays with the other channels, and so keeps its own.
        opaque = len(channels) == 1 or dtypes.get(names.get("a", "")) != dtype
        yield Picture(number, layer, channels if opaque else [*channels, names["a"]], dtype)
