"""How much of their contrast spheres of 4 mm and 50 HU keep in 30 HU of noise."""

import argparse

import numpy as np

import clearstack

SHAPE = (16, 168, 168)
SPACINGS = ((0.5, 0.5, 0.5), (0.7, 0.7, 0.7), (1.25, 0.7, 0.7), (1, 1, 1), (2.5, 0.7, 0.7))


def spheres(spacing: tuple[float, float, float]) -> np.ndarray:
    places = np.moveaxis(np.indices(SHAPE), 0, -1)
    centres = [(4 + 2.4 * x, 22.2 + 41.3 * y, 22 + 41.4 * x) for y, x in np.ndindex(4, 4)]
    return np.any([np.linalg.norm((places - centre) * spacing, axis=-1) <= 2 for centre in centres], axis=0)


def noises() -> list[np.ndarray]:
    """White, and as back-projection with a Hann filter leaves it."""
    white = np.random.default_rng(0).normal(size=SHAPE)
    frequency = np.hypot(np.fft.fftfreq(SHAPE[1])[:, None], np.fft.fftfreq(SHAPE[2]))
    coloured = np.fft.ifft2(
        np.fft.fft2(white) * frequency**0.5 * np.cos(np.pi * frequency.clip(max=0.5)) ** 2
    ).real
    return [30 * noise / noise.std() for noise in (white, coloured)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--preset", default="balanced")
    preset = parser.parse_args().preset
    print("| Voxel in mm | White noise | Back-projected noise |\n" + "| --- " * 3 + "|")
    for spacing in SPACINGS:
        inside = spheres(spacing)
        scans = [50 * inside + noise for noise in noises()]
        kept = [
            clearstack.denoise(s, spacing=spacing, preset=preset)[inside].mean() / s[inside].mean()
            for s in scans
        ]
        print(f"| {' x '.join(map(str, spacing))} | {kept[0]:.0%} | {kept[1]:.0%} |")


if __name__ == "__main__":
    main()
