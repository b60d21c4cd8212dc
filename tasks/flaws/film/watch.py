"""One pass over the frames of a film, for its dust and its scratches.

A transfer to another frame rate shows some frames twice or three times, each with the same dust. So those
are looked at once.
"""

from collections.abc import Iterable

import numpy as np

from clearstack.tasks.flaws.film.dust.watch import FAINTEST, Dust, DustWatch
from clearstack.tasks.flaws.film.scratches.lines import Line
from clearstack.tasks.flaws.film.scratches.watch import ScratchWatch
from clearstack.tasks.flaws.pairs import Pair
from clearstack.tasks.kernels.jit import Floats, Offsets

_SHOWINGS = 3
_SAME = 1.5 * FAINTEST  # of the range: what a codec may change in a smoothed frame that it repeats


def watch_film(
    frames: Iterable[Floats], span: float, *, dust: bool, scratches: bool
) -> tuple[Dust, list[list[Line]]]:
    """The dust, and the scratches that each frame may have. `span` is the range of the values."""
    import cv2

    specks, lines, shown, last = DustWatch(span), ScratchWatch(span), list[int](), None
    for frame in frames:
        smooth = np.asarray(cv2.GaussianBlur(frame, (3, 3), 0), np.float32)
        if (
            last is not None
            and shown[-_SHOWINGS:].count(shown[-1]) < _SHOWINGS
            and cv2.norm(smooth, last, cv2.NORM_INF) < _SAME * span
        ):
            shown.append(shown[-1])
            continue
        pair = None if last is None else Pair.of(last, smooth)
        if dust:
            specks.add(frame, pair)
        if scratches:
            lines.add(frame, pair)
        shown, last = [*shown, shown[-1] + 1 if shown else 0], smooth
    found = lines.finish()
    return _in_every_showing(specks.finish(), np.array(shown)), [found[n] for n in shown] if scratches else []


def _in_every_showing(dust: Dust, shown: Offsets) -> Dust:
    """`shown` has the number of the film's frame for each of the clip's. Sources are the nearest showings."""
    firsts, lasts = (np.searchsorted(shown, np.arange(shown[-1] + 1), side) for side in ("left", "right"))
    lasts, copies = lasts - 1, []
    for again in range(_SHOWINGS):
        copy = dust.chosen((firsts + again <= lasts)[dust.blotches["frame"]])
        own, steps = copy.blotches["frame"], copy.blotches["sources"][:, :, 0]
        others, own[:] = own[:, None] + steps, firsts[own] + again
        steps[:] = np.where(steps < 0, lasts[others], firsts[others]) - own[:, None]
        copies.append(copy)
    return Dust.joined(copies)
