"""The contrast that spheres of 4 mm and 50 HU keep in 30 HU of noise, and the spots that noise leaves."""

import argparse

import damage
import numpy as np
from scipy import ndimage

import clearstack

SHAPE = (16, 168, 168)
SPACINGS = ((0.5, 0.5, 0.5), (0.7, 0.7, 0.7), (1.25, 0.7, 0.7), (1, 1, 1), (2.5, 0.7, 0.7))
CONTRAST, RADIUS = 50, 2

Spacing = tuple[float, float, float]


def spheres(spacing: Spacing) -> np.ndarray:
    places = np.moveaxis(np.indices(SHAPE), 0, -1)
    centres = [(4 + 2.4 * x, 22.2 + 41.3 * y, 22 + 41.4 * x) for y, x in np.ndindex(4, 4)]
    return np.any(
        [np.linalg.norm((places - centre) * spacing, axis=-1) <= RADIUS for centre in centres], axis=0
    )


def noises() -> list[np.ndarray]:
    """White; as back-projection with a Hann filter leaves it; and streaky."""
    white = np.random.default_rng(0).normal(size=SHAPE)
    frequency = np.hypot(np.fft.fftfreq(SHAPE[1])[:, None], np.fft.fftfreq(SHAPE[2]))
    coloured = np.fft.ifft2(
        np.fft.fft2(white) * frequency**0.5 * np.cos(np.pi * frequency.clip(max=0.5)) ** 2
    ).real
    return [30 * noise / noise.std() for noise in (white, coloured, streaks())]


def streaks() -> np.ndarray:
    """The noise in the middle of a wide body with three bones."""
    y, x = np.indices((256, 256)) - 128
    bones = np.any(
        [np.hypot(y - row, x - column) < 20 for row, column in ((0, -85), (0, 85), (55, 0))], axis=0
    )
    body = np.where(np.hypot(y / 95, x / 124) < 1, 1000.0 * bones, -1000)
    clean, noisy = damage.at_low_dose(np.stack([body] * SHAPE[0]), 1e5, 1.4)
    return np.asarray((noisy - clean)[:, 44:-44, 44:-44])


def false_spots(scan: np.ndarray, spacing: Spacing) -> float:
    """In a litre: the places where the mean over a sphere reaches half of a lesion's contrast."""
    ball = np.linalg.norm((np.moveaxis(np.indices((9, 9, 9)), 0, -1) - 4) * spacing, axis=-1) <= RADIUS
    _, count = ndimage.label(ndimage.convolve(scan, ball / ball.sum(), mode="constant") > CONTRAST / 2)
    return float(count / (scan.size * np.prod(spacing) / 1e6))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--preset", default="balanced")
    preset, kinds = parser.parse_args().preset, noises()
    print("Contrast kept (false spots in a litre, before and after)\n")
    print("| Voxel in mm | White noise | Back-projected noise | Streaky noise |\n" + "| --- " * 4 + "|")
    for spacing in SPACINGS:
        inside, cells = spheres(spacing), []
        for noise in kinds:
            scan = CONTRAST * inside + noise
            result, empty = (clearstack.denoise(s, spacing=spacing, preset=preset) for s in (scan, noise))
            kept = result[inside].mean() / scan[inside].mean()
            cells.append(f"{kept:.0%} ({false_spots(noise, spacing):.0f}, {false_spots(empty, spacing):.0f})")
        print(f"| {' x '.join(map(str, spacing))} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
