"""Where a picture lies. An EXR holds only its data window, and is zero everywhere else."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from clearstack.storage.model.clip import Clip
from clearstack.storage.model.layout import Array


class Window(NamedTuple):
    """Rows and columns, up to but without the `bottom` and the `right`."""

    top: int
    left: int
    bottom: int
    right: int

    @classmethod
    def of(cls, clip: Clip) -> "Window":
        """The place of a clip's frames, in its own pixels."""
        top, left = (n * clip.originals.factor for n in clip.originals.corner) if clip.originals else (0, 0)
        return cls(top, left, top + clip.layout.height, left + clip.layout.width)

    @classmethod
    def around(cls, windows: Iterable["Window"]) -> "Window":
        tops, lefts, bottoms, rights = zip(*windows, strict=True)
        return cls(min(tops), min(lefts), max(bottoms), max(rights))

    @property
    def shape(self) -> tuple[int, int]:
        return self.bottom - self.top, self.right - self.left

    def enlarged(self, factor: int) -> "Window":
        return Window(*(edge * factor for edge in self))

    def shared_with(self, other: "Window") -> "Window | None":
        shared = Window(*map(max, self[:2], other[:2]), *map(min, self[2:], other[2:]))
        return shared if min(shared.shape) > 0 else None

    def shows(self, plane: Array, place: "Window") -> Array:
        """What this window has of a plane that lies at another `place`."""
        if place == self:
            return plane
        shown = np.zeros(self.shape, plane.dtype)
        if shared := self.shared_with(place):
            shown[shared._within(self)] = plane[shared._within(place)]
        return shown

    def _within(self, outer: "Window") -> tuple[slice, slice]:
        rows = slice(self.top - outer.top, self.bottom - outer.top)
        return rows, slice(self.left - outer.left, self.right - outer.left)
