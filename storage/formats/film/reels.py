"""One clip from the files of a sequence. Every header is judged before any pixel is read."""

from collections.abc import Callable, Iterator, Sequence
from fractions import Fraction
from functools import partial
from pathlib import Path
from typing import NamedTuple

from clearstack.storage.formats.film.windows import Window
from clearstack.storage.model.clip import Clip, Frame, Originals
from clearstack.storage.model.errors import FileError
from clearstack.storage.model.geometry import Geometry
from clearstack.storage.model.layout import Layout, Planes

Read = Callable[[Path, Window], Planes]  # what a file has in a window

_NTSC = [Fraction(1000 * rate, 1001) for rate in (24, 30, 48, 60, 120)]
_NEAR_NTSC = 0.005  # headers say 23.976, or even 23.98


class Facts(NamedTuple):
    """What the header of one file says."""

    data: Window
    display: Window
    channels: int
    dtype: str
    bits: int | None  # as in a layout
    rate: float | None  # None, or anything that is no rate, where it does not say
    aspect: float | None  # of a pixel, and likewise
    extras: Sequence[str]  # as in `Originals`
    lossy: bool = False

    @property
    def kind(self) -> str:
        """All that the frames of a sequence must share."""
        (height, width), depth = self.display.shape, self.dtype
        depth = f"{self.bits}-bit" if self.bits and self.dtype == "uint16" else depth
        return f"{width}x{height} with {self.channels} {depth} channels"


def reel(format_name: str, paths: Sequence[Path], describe: Callable[[Path], Facts], read: Read) -> Clip:
    """The frames have the one window that holds the data of all files."""
    first = describe(paths[0])
    window, extras = first.data, dict.fromkeys(first.extras)
    for path in paths[1:]:
        if (facts := describe(path)).kind != first.kind:
            raise FileError(
                f"{path} is {facts.kind}, but {paths[0].name} is {first.kind}: all pictures must be alike"
            )
        window, extras = Window.around([window, facts.data]), extras | dict.fromkeys(facts.extras)
    grey = first.channels == 1
    layout = Layout(
        len(paths),
        *window.shape,
        first.channels,
        first.dtype,
        "grey" if grey else "rgb",
        "t" * (len(paths) > 1) + "yx" + "c" * (not grey),
        alpha=first.channels == 4,
        bits=first.bits,
    )
    places = [path.absolute() for path in paths]  # a worker may stand in another folder
    frames, rate = partial(_frames, places, read, window), exact_rate(first.rate)
    return Clip(
        layout,
        frames,
        seek=frames,
        lossy=first.lossy,
        geometry=Geometry(interval=float(1 / rate) if rate else None),
        aspect=_exact_aspect(first.aspect),
        originals=Originals(format_name, places, list(extras), (window.top, window.left)),
    )


def _frames(paths: Sequence[Path], read: Read, window: Window, first: int = 0) -> Iterator[Frame]:
    return (Frame(read(paths[number], window), number) for number in range(first, len(paths)))


def exact_rate(rate: float | None) -> Fraction | None:
    if not rate or not 0.01 <= rate <= 1000:
        return None
    near = (exact for exact in _NTSC if abs(exact - rate) < _NEAR_NTSC)
    return next(near, Fraction(rate).limit_denominator(1001))


def _exact_aspect(aspect: float | None) -> Fraction | None:
    if not aspect or aspect == 1 or not 0.1 <= aspect <= 10:
        return None
    return Fraction(aspect).limit_denominator(1000)


def original_of(clip: Clip, format_name: str) -> Path | None:
    """The file that a clip's first frame came from, if that is of this format."""
    return clip.originals.paths[0] if clip.originals and clip.originals.format == format_name else None
