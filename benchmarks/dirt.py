"""Simulated flaws of film and sensors, and things in a scene that look like them.

Clips are grey floats (t, y, x) from 0 to 255. Each function returns a new one, and where it changed.
"""

from collections.abc import Callable

import numpy as np
from scipy import ndimage

from clearstack.storage.model.layout import Array

Changed = tuple[Array, Array]
_FAINTEST = 0.02  # of a thing's opacity


def dust(clip: Array, rng: np.random.Generator, largest: float = 30, softness: float = 0) -> Changed:
    """Ragged blotches of 2 to `largest` pixels across, most of them small, and two thirds of them dark."""
    result, changed = clip.copy(), np.zeros(clip.shape, bool)
    for frame, marks in zip(result, changed, strict=True):
        for _ in range(rng.poisson(2 + frame.size / 25_000)):
            radius = (largest / 2) ** rng.uniform() ** 1.5
            y, x = rng.uniform(0, frame.shape)
            box = tuple(slice(max(int(at - radius) - 4, 0), int(at + radius) + 5) for at in (y, x))
            rows, columns = np.indices(frame[box].shape)
            place = (columns + box[1].start - x) + 1j * (rows + box[0].start - y)
            waves = sum(np.cos(n * np.angle(place) + rng.uniform(0, 7)) for n in (2, 3, 5))
            opacity = (np.abs(place) <= radius * (0.8 + 0.07 * waves)).astype(np.float32)
            opacity = ndimage.gaussian_filter(opacity, softness) * rng.uniform(0.7, 1)
            opacity[opacity < _FAINTEST] = 0
            value = rng.uniform(0, 30) if rng.uniform() < 2 / 3 else rng.uniform(225, 255)
            frame[box] += opacity * (value - frame[box])
            marks[box] |= opacity > 0
    return result, changed


def scratches(clip: Array, rng: np.random.Generator, softness: float = 0) -> Changed:
    """A bright one of full height and a dark one that slants and is shorter, both wandering."""
    length, height, width = clip.shape
    result, changed = clip.copy(), np.zeros(clip.shape, bool)
    for place, contrast, wide, slope, top in ((0.3, 45, 1, 0, 0), (0.7, -35, 2, 0.02, height // 4)):
        wander = 3 * np.sin(np.arange(length) / 4 + rng.uniform(0, 7)) + rng.normal(0, 0.5, length)
        for t in range(length):
            left = np.rint(place * width + wander[t] + slope * np.arange(height))[:, None]
            line = ((np.arange(width) >= left) & (np.arange(width) < left + wide)).astype(np.float32)
            line = ndimage.gaussian_filter(line, (0, softness))
            line[:top] = line[line < _FAINTEST] = 0
            result[t] += contrast * line
            changed[t] |= line > 0
    return result.clip(0, 255), changed


def stripes(clip: Array, rng: np.random.Generator, sigma: float = 3) -> Changed:
    """Every column has an offset of its own."""
    return clip + rng.normal(0, sigma, clip.shape[2]).astype(np.float32), np.ones(clip.shape, bool)


def hot_pixels(clip: Array, rng: np.random.Generator) -> Changed:
    """One pixel in 1000 is 40 to 100 too bright or too dark, and some of those saturate."""
    hot = rng.uniform(size=clip.shape[1:]) < 1e-3
    offsets = hot * rng.uniform(40, 100, hot.shape) * rng.choice([1, 1, -1], hot.shape)
    return (clip + offsets).clip(0, 255).astype(np.float32), np.broadcast_to(hot, clip.shape)


def ball(clip: Array, rng: np.random.Generator, radius: float = 3) -> Changed:
    """It moves several times its size in each frame, and bounces off the borders."""
    times, (height, width) = np.arange(len(clip)), clip.shape[1:]
    ys = 8 + np.abs((times * rng.uniform(5, 9) + 20) % (2 * (height - 16)) - (height - 16))
    xs = 8 + np.abs((times * rng.uniform(12, 18)) % (2 * (width - 16)) - (width - 16))
    return _painted(clip, lambda t, y, x: np.hypot(y - ys[t], x - xs[t]) <= radius, 250)


def bird(clip: Array, rng: np.random.Generator) -> Changed:
    """It flaps its wings as it crosses the picture in a wave."""
    (_, height, width), speed = clip.shape, rng.uniform(7, 11)

    def shape(t: int, y: Array, x: Array) -> Array:
        y, x = y - height / 3 - 12 * np.sin(t / 3), x - (speed * t) % (width + 20) + 10
        return np.asarray((np.abs(x) <= 5) & (np.abs(y - 0.8 * np.sin(1.7 * t) * np.abs(x)) <= 1.2))

    return _painted(clip, shape, 15)


def rain(clip: Array, rng: np.random.Generator) -> Changed:
    """Each streak is in one frame only."""
    streaks, (_, height, width) = np.zeros_like(clip), clip.shape
    for frame in streaks:
        for _ in range(frame.size // 1500):
            steps = np.arange(rng.integers(8, 22))
            ys = rng.integers(-10, height) + steps
            xs = np.rint(rng.uniform(0, width) + rng.normal(0.25, 0.03) * steps).astype(int)
            inside = (ys >= 0) & (ys < height) & (xs < width)
            frame[ys[inside], xs[inside]] = rng.uniform(30, 80)
    return (clip + streaks).clip(0, 255), streaks > 0


def flash(clip: Array, rng: np.random.Generator) -> Changed:
    """One frame is lit as a whole, and a later one around a lamp."""
    result, (y, x), (length, height, width) = clip.copy(), np.indices(clip.shape[1:]), clip.shape
    result[length // 3] = 1.5 * result[length // 3] + 20
    result[2 * length // 3] += 150 * np.exp(-(np.hypot(y - height / 2, x - width / 2) ** 2) / 2 / 15**2)
    return result.clip(0, 255), np.abs(result - clip) > 5


def cut(clip: Array, rng: np.random.Generator) -> Changed:
    """A single frame of another scene, and later a cut to it."""
    result, changed, middle = clip.copy(), np.zeros(clip.shape, bool), len(clip) // 2
    result[middle:], result[middle // 2] = clip[middle:, ::-1, ::-1], clip[0, ::-1]
    changed[middle - 1 : middle + 1] = changed[middle // 2] = True
    return result, changed


def panned(picture: Array, shape: tuple[int, int, int], speed: tuple[float, float]) -> Array:
    """A camera that moves over a picture, down and across by this many pixels a frame."""
    length, height, width = shape
    moved = (ndimage.shift(picture, np.multiply(speed, -t), order=3, mode="mirror") for t in range(length))
    return np.array([frame[:height, :width] for frame in moved], np.float32)


def _painted(clip: Array, shape: Callable[[int, Array, Array], Array], value: float) -> Changed:
    covered = np.array([shape(t, *np.indices(clip.shape[1:])) for t in range(len(clip))])
    return np.where(covered, np.float32(value), clip), covered
