"""A point spread function as users give it: a named shape, a file or an array."""

import hashlib
import math
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from clearstack.storage.formats import reading
from clearstack.storage.model.layout import Array, Layout
from clearstack.storage.places import numbers
from clearstack.storage.places.paths import split_dataset
from clearstack.tasks.inverse import psfs

# Each with the most numbers that it takes.
_SHAPES: dict[str, Any] = {
    "gaussian": (psfs.gaussian, 3),
    "box": (psfs.box, 3),
    "disk": (psfs.disk, 1),
    "motion": (psfs.motion, 2),
}
_EXAMPLES = "gaussian:1.5, box:7, disk:3, motion:9,30 or a file"
_WIDEST = 64, 512  # numbers of a named shape: in three dimensions, and in two
_LARGEST = 1 << 26  # samples


@dataclass(frozen=True)
class Psf:
    """A checked point spread function, with a sum of 1 and its centre at `shape // 2`."""

    name: str  # for the record of a run: it changes when the values do
    shape: tuple[int, ...] = field(compare=False)  # as given
    values: Array = field(compare=False)  # (z, y, x)

    def __str__(self) -> str:
        return self.name

    def check_fit(self, layout: Layout) -> None:
        """Refuse a PSF that is deeper or larger than the sharp clip, which has this layout."""
        depth, height, width = self.shape
        if depth > 1 and not layout.slices:
            raise ValueError(
                f"the PSF has {depth} slices, and the data is of kind {layout.kind}: "
                "give a PSF of two dimensions, or the kind volume"
            )
        if depth > max(layout.slices, 1) or height > layout.height or width > layout.width:
            own, other = f"{width}x{height}", f"{layout.width}x{layout.height}"
            own, other = (f"{own}x{depth}", f"{other}x{layout.slices}") if depth > 1 else (own, other)
            raise ValueError(
                f"the PSF of {own} is larger than the picture of {other}: give one that fits in it"
            )


def is_file(text: str) -> bool:
    return text.partition(":")[0].strip().lower() not in _SHAPES


def as_psfs(given: Any, *, blind: bool = False) -> tuple[Psf, ...]:
    """One PSF or several, the narrowest first. A list of pictures is one deep PSF, unless it is `blind`."""
    listed = isinstance(given, list | tuple) and any(
        isinstance(one, str | os.PathLike | Psf) or (blind and np.ndim(one) == 2) for one in given
    )
    found = dict.fromkeys(
        one if isinstance(one, Psf) else as_psf(one) for one in (given if listed else [given])
    )
    return tuple(sorted(found, key=lambda psf: -float(np.square(psf.values).sum())))


def as_psf(given: Any) -> Psf:
    if isinstance(given, str) and not is_file(given):
        name, _, numbers = given.lower().replace(" ", "").partition(":")
        return _checked(_named(name, numbers), f"{name}:{numbers}")
    if given is None or (isinstance(given, str) and not given.strip()):
        raise ValueError(f"the PSF is empty: give one such as {_EXAMPLES}")
    if isinstance(given, str | os.PathLike):
        return _checked(_read(Path(given)))
    try:
        values = np.asarray(given)
    except ValueError as error:
        raise ValueError("the rows of the PSF differ in length: give an array") from error
    return _checked(values)


def _named(name: str, text: str) -> Array:
    make, most = _SHAPES[name]
    try:
        numbers = [float(number) for number in text.replace("x", ",").split(",")]
    except ValueError:
        numbers = []
    sizes = numbers[:1] if name == "motion" else numbers
    widest = _WIDEST[len(sizes) < 3] // (4 if name == "gaussian" else 1)
    if not (
        1 <= len(numbers) <= most and all(map(math.isfinite, numbers)) and min(sizes) >= 0 and any(sizes)
    ):
        raise ValueError(
            f"the PSF {name}:{text} needs a size over 0, in pixels: give one such as {_EXAMPLES}"
        )
    if max(sizes) > widest:
        raise ValueError(f"the PSF {name}:{text} is larger than can be undone: give sizes up to {widest}")
    return np.asarray(make(*numbers))


def _read(path: Path) -> Array:
    if not split_dataset(path)[0].exists():
        raise ValueError(f"the PSF {path} is neither a shape nor a file: give one such as {_EXAMPLES}")
    if path.suffix.lower() in numbers.SUFFIXES:
        return numbers.read_numbers(path)
    clip = reading.as_shown(reading.open_clip(path))
    layout = clip.layout
    _check_size(layout.length * layout.height * layout.width)
    return np.array([np.mean(frame.planes[: layout.colour_channels], 0) for frame in clip.frames()])


def _check_size(samples: int) -> None:
    if not 0 < samples <= _LARGEST:
        raise ValueError(f"the PSF {'is too large' if samples else 'is empty'}: give one such as {_EXAMPLES}")


def _checked(values: Array, name: str | None = None) -> Psf:
    _check_size(values.size)
    if values.dtype.kind not in "uifb" or not 1 <= values.ndim <= 3:
        raise ValueError(
            f"the PSF is {values.dtype} of the shape {values.shape}: "
            f"give numbers of the shape (y, x) or (z, y, x), or such as {_EXAMPLES}"
        )
    values = np.array(values, np.float64, ndmin=3)
    if not np.isfinite(values).all():
        raise ValueError("the PSF holds NaN or infinity: give 0 in their place")
    if values.sum() <= 1e-6 * np.abs(values).sum():
        raise ValueError(
            "the PSF sums to zero or less, which no blur does: give the picture of a bright point"
        )
    shape, values = values.shape, psfs.trimmed(values)
    size = "x".join(map(str, values.shape))
    return Psf(name or f"{size} {hashlib.sha256(values.tobytes()).hexdigest()[:16]}", shape, values)
