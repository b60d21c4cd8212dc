import numpy as np
import pytest
from scipy import fft

from clearstack.tasks.noise.levels import _block_sums
from clearstack.tasks.patches.grain import grain_of
from scenes import noisy, pan


@pytest.mark.parametrize("length", [1, 2])
def test_block_sums_are_their_reference(length):
    rng, pair = np.random.default_rng(0), noisy(pan(length, 27, 43) / 10, 1)
    grain, bands = grain_of(rng.uniform(0.5, 2, 64)), rng.random((4, 64), np.float32)
    blocks = pair[:, :24, :40].reshape(length, 3, 8, 5, 8).swapaxes(2, 3)
    change = blocks[0] - blocks[1] if length > 1 else blocks[0]
    picture, noise = (
        fft.dctn(part, axes=(2, 3), norm="ortho").reshape(3, 5, 64) / grain.deviations / length**0.5
        for part in (blocks.sum(0), change)
    )
    away = np.abs(change - change.mean((2, 3), keepdims=True))
    spectral = [picture**2 @ bands[0], *(noise**2 @ band for band in bands), np.abs(noise) @ bands[3]]
    plain = [values.mean((2, 3)) for values in (away**2, away, blocks[0])]
    np.testing.assert_allclose(_block_sums(pair, grain, bands), spectral + plain, rtol=1e-4)
