"""Noise that is coarser than a patch: the chain runs again at half the size, where a patch can see it.

Each size keeps its own detail, and takes its low frequencies from the next.
"""

from collections.abc import Sequence

import numpy as np

from clearstack.recipes.filtering.chains import Chain, Place, run_chain
from clearstack.storage.model.layout import Layout
from clearstack.tasks.kernels.jit import Floats
from clearstack.tasks.noise.component import ComponentNoise
from clearstack.tasks.patches.matching import SMALLEST_FRAME
from clearstack.tasks.pixels.shrinking import shrink

_HALVINGS = 2
_TRUSTED = 1.0  # pixels: a coarse estimate rings in its own finest detail, which this Gaussian drops


def run_scales(
    chain: Chain,
    components: list[Floats],
    noises: Sequence[ComponentNoise | None],
    place: Place,
    layout: Layout,
    halvings: int = _HALVINGS,
) -> None:
    """As `run_chain`, and at coarser scales if the noise has any."""
    coarse = any(noise and noise.model.coarse for noise in noises)
    if not (coarse and halvings) or min(components[-1].shape[1:]) < 2 * SMALLEST_FRAME:
        run_chain(chain, components, noises, place, layout)
        return
    halves = list(map(_halved, components))
    whole = tuple(slice(0, side) for side in halves[0].shape)
    t, y, x = place.origin
    smaller = Place((place.core[0], whole[1], whole[2]), (t, y // 2, x // 2))
    run_scales(chain, halves, [noise and noise.halved() for noise in noises], smaller, layout, halvings - 1)
    run_chain(chain, components, noises, place, layout)
    for fine, half, noise in zip(components, halves, noises, strict=True):
        if noise:
            _add_enlarged(fine, half - _halved(fine))


def _halved(frames: Floats) -> Floats:
    _, height, width = frames.shape
    odd = [(0, 0), (0, height % 2), (0, width % 2)]
    return shrink(
        np.pad(frames, odd, "edge") if height % 2 or width % 2 else np.ascontiguousarray(frames), 2, 2
    )


def _add_enlarged(frames: Floats, corrections: Floats) -> None:
    import cv2

    for frame, correction in zip(frames, corrections, strict=True):
        smooth = cv2.GaussianBlur(correction, (0, 0), _TRUSTED)
        frame += cv2.resize(smooth, None, None, 2, 2, cv2.INTER_CUBIC)[: frame.shape[0], : frame.shape[1]]
