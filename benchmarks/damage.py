"""Noise as real files have it: a camera's after a codec, and a scanner's at a low dose."""

from pathlib import Path

import av
import numpy as np
from scipy import ndimage
from skimage.transform import iradon, radon

from clearstack.storage.model.layout import Array

_ANGLES = np.arange(360) / 2
_WATER = 0.02  # attenuation for each mm


def with_camera_noise(clean: Array, sigma: float) -> Array:
    """Shot and read noise of `sigma` at mid grey, smoothed as demosaicing does, in 8 bits."""
    noise = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=clean.shape), (0, 0.6, 0.6))
    levels = sigma * np.sqrt(0.2 + 0.8 * clean.clip(0) / 128)
    return np.asarray((clean + levels * noise / noise.std()).round().clip(0, 255), np.uint8)


def write_coded(frames: Array, path: Path, codec: str, crf: int) -> None:
    """Grey frames (t, y, x) of even sides, as the luma of 4:2:0 video."""
    _, height, width = frames.shape
    with av.open(str(path), "w") as file:
        stream = file.add_stream(codec, 30, {"crf": str(crf), "x265-params": "log-level=none"})
        assert isinstance(stream, av.VideoStream)
        stream.height, stream.width, stream.pix_fmt, stream.bit_rate = height, width, "yuv420p", 0
        stream.codec_context.thread_count = 1  # the same bits on any machine
        for frame in frames:
            planes = np.vstack([frame, np.full((height // 2, width), 128, np.uint8)])
            file.mux(stream.encode(av.VideoFrame.from_ndarray(planes, format="yuv420p")))
        file.mux(stream.encode())


def read_luma(path: Path) -> Array:
    with av.open(str(path)) as file:
        return np.stack([frame.to_ndarray()[: frame.height] for frame in file.decode(video=0)])


def at_low_dose(hu: Array, photons: float, pixel: float) -> tuple[Array, Array]:
    """Square slices with pixels of `pixel` mm, scanned again: with no noise, and with `photons` in a ray."""
    side, water = hu.shape[1], _WATER * pixel
    disc = np.hypot(*(np.indices((side, side)) - side // 2)) < side // 2 - 1
    paths = np.stack([radon((one / 1000 + 1).clip(0) * water * disc, _ANGLES) for one in hu])
    counts = np.random.default_rng(0).poisson(photons * np.exp(-paths)).clip(1)
    clean, noisy = (
        np.stack([iradon(one, _ANGLES, filter_name="shepp-logan") for one in lines]) * 1000 / water - 1000
        for lines in (paths, -np.log(counts / photons))
    )
    return clean.astype(np.float32), noisy.astype(np.float32)
