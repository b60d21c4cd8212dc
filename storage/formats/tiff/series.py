"""A series of a TIFF: its pages, and the axes that a description gives them."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import tifffile

from clearstack.storage.formats.tiff.wholeness import reading
from clearstack.storage.model.errors import FileError

STALE = "it is incomplete, or a program changed it and kept the description. Replace it, or save it anew"


@dataclass(frozen=True)
class Series:
    kind: str  # of the description, by tifffile's names
    key: Any  # the page whose tags hold for all
    page: Callable[[int], Any]
    axes: str  # tifffile's letters
    shape: tuple[int, ...]
    offset: int | None = None  # of all the pixels, if only the first page has a header
    sizes: Mapping[str, Any] = field(default_factory=dict)  # of a voxel and a time step, by OME's names
    warnings: Sequence[str] = ()
    notes: Sequence[str] = ()


class Offer(NamedTuple):
    """A series that can be chosen. It is checked only then, so that its damage spares the others."""

    title: str
    files: set[Path]  # that hold its pages
    open: Callable[[], Series]
    find: Callable[[Any], Series] | None = None  # in the file when it is opened again, with no new search


class Contents(NamedTuple):
    offers: dict[int, Offer]  # by their numbers for --series
    files: set[Path]  # of the whole set


class Pile(NamedTuple):
    """The axes along which pages follow each other, the slowest first."""

    axes: str
    shape: tuple[int, ...]

    @property
    def pages(self) -> int:
        return math.prod(self.shape)

    def squeezed(self) -> "Pile":
        kept = [n for n, side in enumerate(self.shape) if side > 1]
        return Pile("".join(self.axes[n] for n in kept), tuple(self.shape[n] for n in kept))

    def series(self, kind: str, page: Callable[[int], Any], **rest: Any) -> Series:
        key, (axes, shape) = page(0), self.squeezed()
        return Series(kind, key, page, axes + key.axes, shape + key.shape, **rest)


def described(tags: Mapping[str, Any]) -> Pile:
    """The axes that tifffile's own description gives, with those of a page."""
    shape = tuple(tags["shape"])
    axes = tags["axes"] if len(tags.get("axes", "")) == len(shape) else "Q" * len(shape)
    return Pile(axes, shape).squeezed()


def described_pile(tags: Mapping[str, Any], key: Any) -> Pile | None:
    """The same without those of a page, or None if it describes pages of another size."""
    axes, shape = described(tags)
    plane = tuple(side for side in key.shape if side > 1)
    split = max(len(shape) - len(plane), 0)
    return Pile(axes[:split], shape[:split]) if shape[split:] == plane else None


def fitted(path: Path, pile: Pile, held: int) -> tuple[Pile, list[str]]:
    """The described pile for the pages that a file holds, and warnings. Only a plain stack can take more."""
    if held == pile.pages:
        return pile, []
    axes = pile.squeezed().axes
    counts = f"{path} holds {held} page{'s' * (held != 1)}, but its description gives {pile.pages}"
    if held < pile.pages or len(axes) > 1 or axes == "C":
        raise FileError(f"{counts}: {STALE}")
    return Pile(axes or "I", (held,)), [f"{counts}: all are read, as one stack"]


def resized(path: Path, described: Sequence[int], key: Any) -> str:
    return (
        f"{path} has pages of {sides(key.shape)}, but its description gives {sides(described)}: "
        "its axes and any spacing are kept, and hold only if it was cropped"
    )


def sides(shape: Sequence[int]) -> str:
    return "x".join(map(str, shape))


def pages_like(file: Any, key: Any) -> list[int]:
    """The numbers of the pages of this size and type, which leaves out thumbnails."""
    pages = map(file.pages.get, range(len(file.pages)))
    return [n for n, page in enumerate(pages) if (page.shape, page.dtype) == (key.shape, key.dtype)]


def glance(path: Path) -> Any:
    """Another file of a set. It is closed between reads, since a set may have thousands."""
    with reading(path), tifffile.TiffFile(path) as file:
        return file


@contextmanager
def reopened(file: Any) -> Iterator[None]:
    closed = file.filehandle.closed
    file.filehandle.open()
    try:
        yield
    finally:
        if closed:
            file.filehandle.close()
