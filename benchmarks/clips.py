"""Clean clips, their noisy copies, and the score of a result."""

from pathlib import Path

import numpy as np

from clearstack.storage.formats.reading import as_shown, open_clip
from clearstack.storage.model.layout import Array

_LUMA = np.array([0.299, 0.587, 0.114], np.float32)


def load(path: Path, *, colour: bool = False) -> Array:
    """(t, y, x) or (t, y, x, 3), from 0 to 255. Besides all that Clearstack reads, a .npz of one array."""
    if path.suffix == ".npz":
        (pixels,) = np.load(path).values()
        pixels = pixels[None] if pixels.ndim == 2 or pixels.shape[2:] == (3,) else pixels
    else:
        frames = as_shown(open_clip(path)).frames()
        pixels = np.stack([np.dstack(frame.planes[:3]) for frame in frames])
        pixels = pixels[..., 0] if pixels.shape[-1] == 1 else pixels
    values = pixels.astype(np.float32) / (257 if pixels.dtype == np.uint16 else 1)
    return values @ _LUMA if values.ndim == 4 and not colour else values


def resized(clean: Array, shape: tuple[int, int, int]) -> Array:
    """Cut or mirrored out to a shape, which keeps the scale of the detail and of the motion."""
    missing = [(0, max(want - have, 0)) for want, have in zip(shape, clean.shape, strict=False)]
    padded = np.pad(clean.astype(np.uint8), missing + [(0, 0)] * (clean.ndim - 3), mode="reflect")
    return padded[: shape[0], : shape[1], : shape[2]]


def parse_shape(text: str) -> tuple[int, int, int]:
    frames, height, width = map(int, text.split("x"))
    return frames, height, width


def with_noise(clean: Array, sigma: float, dtype: type = np.float32) -> Array:
    rng, noisy = np.random.default_rng(0), np.empty(clean.shape, dtype)
    for t, frame in enumerate(clean):
        values = frame + sigma * rng.standard_normal(frame.shape, np.float32)
        noisy[t] = values.round().clip(0, 255) if dtype is np.uint8 else values
    return noisy


def psnr(result: Array, clean: Array) -> float:
    errors = [np.mean((np.float32(r).clip(0, 255) - c) ** 2) for r, c in zip(result, clean, strict=True)]
    return float(10 * np.log10(255**2 / np.mean(errors)))
