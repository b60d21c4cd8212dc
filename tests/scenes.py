"""Clips with a known truth."""

from functools import cache

import numpy as np
from scipy import ndimage


def picture(height, width, seed=0):
    """Flat regions with sharp edges, under a soft texture, within about 30 to 225."""
    rng = np.random.default_rng(seed)

    def smooth(radius):
        field = ndimage.gaussian_filter(rng.normal(size=(height + 16, width + 16)), radius)
        return (field / field.std())[:height, :width]

    regions = np.digitize(smooth(7), [-0.8, 0, 0.8]) * 40 + 68
    return (ndimage.gaussian_filter(regions + 6 * smooth(1.5) + 4 * smooth(16), 0.6)).astype(np.float32)


def pan(length, height, width, speed=(1, 2), seed=0):
    """The view moves down and to the right by `speed` pixels a frame."""
    down, across = speed
    whole = picture(height + down * length, width + across * length, seed)
    return np.stack([whole[down * t :, across * t :][:height, :width] for t in range(length)])


def colour_pan(*shape, **options):
    tints = [pan(*shape, **options, seed=seed) for seed in (1, 2, 3)]
    return np.stack([0.8 * pan(*shape, **options) + 0.2 * tint for tint in tints], axis=-1)


def noisy(clean, sigma, seed=0):
    return (clean + np.random.default_rng(seed).normal(0, sigma, clean.shape)).astype(np.float32)


def photons(clean, gain, sigma, seed=0):
    return noisy(gain * np.random.default_rng(seed).poisson(clean / gain), sigma, seed + 1)


def grainy(clean, sigma, blur, seed=0):
    """With noise that is correlated: `blur` is a Gaussian's width along each axis."""
    noise = ndimage.gaussian_filter(noisy(np.zeros(clean.shape), 1, seed), blur, mode="wrap")
    return (clean + sigma * noise / noise.std()).astype(np.float32)


def spoilt(values, share, seed=0, *, extremes=True):
    """With salt and pepper, or else with impulses of any value."""
    rng = np.random.default_rng(seed + 7)
    impulses = 255 * rng.integers(0, 2, values.shape) if extremes else rng.integers(0, 256, values.shape)
    return np.where(rng.random(values.shape) < share, impulses, values).astype(values.dtype)


def as_bytes(values):
    return np.rint(values).clip(0, 255).astype(np.uint8)


def rms(a, b=0.0):
    return float(np.sqrt(np.mean(np.square(np.subtract(a, b, dtype=np.float64)))))


def psnr(result, truth):
    return 20 * np.log10(255 / rms(result, truth))


def save_level(path, level, frames=2):
    """A tiny noisy clip that its mean tells from others."""
    path.parent.mkdir(parents=True, exist_ok=True)
    np.save(path, np.random.default_rng(level).normal(level, 5, (frames, 24, 32)).round().astype(np.uint8))
    return path


@cache
def long_clip():
    """Noisy, and of enough parts for a run to be stopped in their midst."""
    return as_bytes(noisy(pan(400, 96, 128, (0, 1)), 20))
