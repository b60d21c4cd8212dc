"""A simulated beamline: exact projections of ellipses, and a detector with flaws."""

from typing import NamedTuple

import numpy as np

from clearstack.tasks.tomography import counts


def grains(seed=0, count=25, radius=0.8):
    """Ellipses (x, y, half axes, tilt, density) in a body, in units of half the detector."""
    rng = np.random.default_rng(seed)
    places = 0.62 * radius * np.sqrt(rng.random(count)) * np.exp(2j * np.pi * rng.random(count))
    sizes = radius * rng.uniform(0.015, 0.13, (2, count))
    inside = [places.real, places.imag, *sizes, rng.uniform(0, 3, count), rng.uniform(-0.5, 1.2, count)]
    return np.vstack(
        [[0.05 * radius, -0.04 * radius, 0.92 * radius, 0.8 * radius, 0.4, 0.8], np.transpose(inside)]
    )


def tube(radius=0.85, wall=0.04, off=0.0):
    return np.array([[off, 0, radius, radius, 0, 1.5], [off, 0, radius - wall, radius - wall, 0, -1.5]])


def project(ellipses, degrees, columns, centre, scale=None):
    """Line integrals (angle, column), averaged over each column. `scale` is the pixels in a unit."""
    scale, angles = scale or columns / 2, np.radians(degrees)[:, None]
    edges, sums = (np.arange(columns + 1) - 0.5 - centre) / scale, 0
    for x, y, a, b, tilt, density in ellipses:
        half = np.hypot(a * np.cos(angles - tilt), b * np.sin(angles - tilt))
        t = ((edges - x * np.cos(angles) - y * np.sin(angles)) / half).clip(-1, 1)
        sums = sums + density * a * b * scale * np.diff(t * np.sqrt(1 - t**2) + np.arcsin(t))
    return np.float32(sums)


def drawn(ellipses, side, scale=None):
    """The slice that `project` sees, for each pixel of length."""
    scale = scale or side / 2
    places = ((np.arange(3 * side) - 1) / 3 - side // 2) / scale
    points, fine = places - 1j * places[:, None], 0
    for x, y, a, b, tilt, density in ellipses:
        own = (points - x - 1j * y) * np.exp(-1j * tilt)
        fine = fine + density * ((own.real / a) ** 2 + (own.imag / b) ** 2 < 1)
    return fine.reshape(side, 3, side, 3).mean((1, 3)) / scale


class Raw(NamedTuple):
    """Each is (frame, row, column)."""

    projections: np.ndarray
    flats: np.ndarray
    darks: np.ndarray


def expose(lines, photons=2e4, stripes=0.0, flawed=False, seed=0):
    """Counts for line integrals (angle, row, column). `stripes` is how far gains drift after the flats."""
    rng, shape = np.random.default_rng(seed), lines.shape[1:]
    beam = photons * (1 - 0.25 * np.linspace(-1, 1, shape[1]) ** 2) * rng.normal(1, 0.04, shape)
    dark = rng.normal(100, 3, shape)
    drift = 1 + stripes * rng.normal(size=shape) * np.where(rng.random(shape) < 0.02, 8, 1)
    means = beam * drift * np.exp(-lines), np.broadcast_to(beam, (10, *shape)), np.zeros((5, *shape))
    raw = Raw(*(rng.poisson(mean) + rng.normal(dark, 2, mean.shape) for mean in means))
    if flawed:
        dead, stuck, wild = (int(share * shape[1]) for share in (0.3, 0.58, 0.66))
        for frames in raw:
            frames[..., dead] = 0
            frames[rng.random(frames.shape) < 5e-4] += 1.5 * photons
        raw.projections[..., stuck : stuck + 2] = 0.7 * photons
        raw.projections[..., wild] *= rng.uniform(0.7, 1.3, lines.shape[:2])
    return Raw(*(frames.round().clip(0, 65535).astype(np.uint16) for frames in raw))


def normalized(raw):
    """The line integrals (angle, column) of the first row, and its open beam."""
    dark = counts.typical_exposure(raw.darks)
    beam = counts.live_beam(counts.typical_exposure(raw.flats), dark)
    return counts.line_integrals(np.float32(raw.projections - dark)[:, 0], beam[0]), beam[0]
