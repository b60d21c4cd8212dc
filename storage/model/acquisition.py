"""What a beamline's file holds besides its projections."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Literal

from clearstack.storage.model.layout import Array, Box, Layout

FRAMES, ROWS, COLUMNS = range(3)
Exposures = Callable[[], Iterator[Array]]  # flats or darks, each (y, x). It can be sent to a worker.


@dataclass(frozen=True, eq=False)
class Acquisition:
    """Whatever the file does not say is None."""

    axis: int | None = None  # along which the angle changes: `FRAMES` or `ROWS`
    angles: Array | None = None
    angle_unit: Literal["degree", "radian"] | None = None
    flats: Exposures | None = None
    darks: Exposures | None = None
    chosen: Array | None = None  # for each frame in the file, whether it is a projection
    region: tuple[Layout, Box] | None = None  # the whole and the part, if the clip is only that
    gain: float = 1.0  # the clip's values over the file's, after a change of depth
