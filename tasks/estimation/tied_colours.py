"""Red, green and blue whose noise is largely the same, as demosaicing and codecs leave it.

All three then get one model. Stabilizing each by its own would leak the picture into the faint chroma.
"""

from collections.abc import Sequence

import numpy as np

from clearstack.tasks.kernels.jit import Doubles
from clearstack.tasks.noise.model import ChannelNoise, Measured, as_spectrum
from clearstack.tasks.noise.sampling import BAND

_TIED = 2.5  # the luma's variance against the chroma's, which are equal where the channels are independent


def are_tied(opponents: Sequence[Doubles]) -> bool:
    """Whether the channels share their noise, from the 64 variances of the luma and of each chroma."""
    luma, *chroma = (own[BAND >= 3].mean() for own in opponents)
    return bool(luma > _TIED * np.mean(chroma))


def tied(noise: ChannelNoise, opponents: Sequence[Doubles]) -> Measured:
    """The `noise` for each channel, shared out among the opponents as their variances are."""
    return Measured([noise] * 3, [as_spectrum(own / np.mean(opponents)) for own in opponents])
