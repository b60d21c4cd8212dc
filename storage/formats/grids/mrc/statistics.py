"""The range, mean and deviation in an MRC header, by which viewers set their contrast."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from clearstack.storage.model.clip import Clip, Frame


class Statistics(NamedTuple):
    """The defaults are how MRC2014 marks each as undetermined."""

    dmin: float = 0.0
    dmax: float = -1.0
    dmean: float = -2.0
    rms: float = -1.0


class Tally:
    """The least, the greatest, the mean and the variance of each frame, as doubles. Tallies can be joined."""

    def __init__(self, content: bytes = b"") -> None:
        self.content = bytearray(content)

    def watching(self, clip: Clip) -> Clip:
        def frames() -> Iterator[Frame]:
            for frame in clip.frames():
                (plane,) = frame.planes
                with np.errstate(all="ignore"):
                    found = plane.min(), plane.max(), plane.mean(dtype=float), plane.var(dtype=float)
                self.content += np.array(found, "<f8").tobytes()
                yield frame

        return replace(clip, frames=frames)

    def statistics(self, dtype: str) -> Statistics:
        rows = np.frombuffer(self.content, "<f8").reshape(-1, 4)
        if not np.isfinite(rows).all():
            return Statistics()
        lows, highs, means, variances = rows.T
        mean, deviation = means.mean(), np.sqrt(variances.mean() + means.var())
        # Validators work it out in the data's own floats, which may be too coarse to confirm it.
        unconfirmed = dtype == "float16" or (dtype == "float32" and deviation < 1e-5 * abs(mean))
        return Statistics(lows.min(), highs.max(), mean, -1.0 if unconfirmed else deviation)
