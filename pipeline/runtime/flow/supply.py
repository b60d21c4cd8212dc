"""What a step reads: frames that are made when they are asked for, and deleted once they are done with."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from clearstack.storage.model.clip import Clip
from clearstack.storage.model.layout import Array
from clearstack.storage.model.stack import Stack

Deletion = Callable[[], None]  # for a worker to carry out


class Supply(Protocol):
    """An input that is read in place, one that is decoded, or the result of the step before."""

    @property
    def stack(self) -> Stack: ...

    @property
    def length(self) -> int | None:
        """None while only more decoding can tell."""

    async def reach(self, stop: int) -> int:
        """This frame, or the end if that is sooner. Frames must be reached before they are asked for."""

    async def timing(self, frames: range) -> Array:
        """Each frame's start and duration, and whether it is interlaced."""

    async def provide(self, frames: range) -> None:
        """Return once the stack has these frames."""

    def release(self, before: int) -> list[Deletion]:
        """Give up the frames before this one."""


def untimed(frames: range) -> Array:
    timing = np.zeros((len(frames), 3), np.int64)
    timing[:, 0], timing[:, 1] = frames, 1
    return timing


@dataclass(frozen=True)
class InPlace:
    """An input of which tiles can read any box."""

    clip: Clip
    stack: Stack

    @property
    def length(self) -> int:
        return self.clip.layout.length

    async def reach(self, stop: int) -> int:
        return min(stop, self.length)

    async def timing(self, frames: range) -> Array:
        timing = untimed(frames)
        if self.clip.times is not None:
            timing[:, :2] = self.clip.times[frames.start : frames.stop]
        return timing

    async def provide(self, frames: range) -> None:
        pass

    def release(self, before: int) -> list[Deletion]:
        return []
