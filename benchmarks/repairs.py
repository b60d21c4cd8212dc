"""The repairs of film and sensor on clean clips with simulated flaws, and on things that only look like them.

python benchmarks/repairs.py CLIP...
"""

import argparse
import time
from pathlib import Path

import numpy as np

import clearstack
import clips
import dirt
from clearstack.settings.verbs import FILM_FLAWS
from clearstack.storage.model.layout import Array

FLAWS = {
    "dust": dirt.dust,
    "scratches": dirt.scratches,
    "hot-pixels": dirt.hot_pixels,
    "stripes": dirt.stripes,
}
DECOYS = {"ball": dirt.ball, "bird": dirt.bird, "rain": dirt.rain, "flash": dirt.flash, "cut": dirt.cut}
_SEEDS = range(3)


def denoised(noisy: Array, repair: str, strength: float = 1) -> Array:
    return np.asarray(clearstack.denoise(noisy, preset="fast", repair=repair, strength=strength, workers=1))


def touched(noisy: Array, repair: str) -> Array:
    """With no denoising, only a repair changes a pixel."""
    return np.asarray(denoised(noisy, repair, 0) != noisy)


def with_flaws(clean: Array, repair: str, seed: int, softness: float) -> dirt.Changed:
    """Each of those that the repair lists. Only a film's flaws can be soft."""
    rng, where = np.random.default_rng(seed), np.zeros(clean.shape, bool)
    for name in repair.split(","):
        clean, changed = FLAWS[name](clean, rng, **{"softness": softness} if name in FILM_FLAWS else {})
        where |= changed
    return clean, where


def measure(clean: Array, repair: str, sigma: float, softness: float) -> tuple[float, float]:
    """The share of the flaws' error that goes, and that of the sound pixels that the repair changes."""
    reference, left, given, strays = denoised(clips.with_noise(clean, sigma, np.uint8), "none"), 0.0, 0.0, []
    for seed in _SEEDS:
        flawed, where = with_flaws(clean, repair, seed, softness)
        noisy = clips.with_noise(flawed, sigma, np.uint8)
        left += np.abs(denoised(noisy, repair) - np.float32(reference))[where].sum()
        given += np.abs(flawed - clean)[where].sum()
        strays += [touched(noisy, repair)[~where].mean() if not where.all() else np.nan]
    return 1 - left / given, float(np.mean(strays))


def slowdown(clean: Array, repair: str, sigma: float, softness: float) -> float:
    """The best of three times with the repair, over that without."""
    noisy = clips.with_noise(with_flaws(clean, repair, 0, softness)[0], sigma, np.uint8)

    def seconds(asked: str) -> float:
        started = time.perf_counter()
        denoised(noisy, asked)
        return time.perf_counter() - started

    with_it, without = np.min([(seconds(repair), seconds("auto")) for _ in range(3)], axis=0)
    return float(with_it / without)


def mistaken(clean: Array, decoy: str, sigma: float) -> float:
    """The share of a decoy's pixels that are taken for dust."""
    clip, where = DECOYS[decoy](clean, np.random.default_rng(0))
    return float(touched(clips.with_noise(clip, sigma, np.uint8), "dust")[where].mean())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("clips", nargs="+", type=Path)
    parser.add_argument("--sigma", type=float, default=5)
    parser.add_argument("--softness", type=float, default=0, help="the blur of dust and scratches, in pixels")
    parser.add_argument("--repairs", nargs="+", default=[*FLAWS, "dust,scratches"], metavar="LIST")
    asked = parser.parse_args()
    print("| Clip | Repair | Removed | Touched | Time |\n| --- | --- | --- | --- | --- |")
    for path in asked.clips:
        clean = clips.load(path)
        for repair in asked.repairs:
            removed, strays = measure(clean, repair, asked.sigma, asked.softness)
            factor = slowdown(clean, repair, asked.sigma, asked.softness)
            strayed = "" if np.isnan(strays) else f"{strays:.3%}"
            print(f"| {path.stem} | {repair} | {removed:.1%} | {strayed} | {factor:.2f} |")
        taken = ", ".join(f"{decoy} {mistaken(clean, decoy, asked.sigma):.1%}" for decoy in DECOYS)
        print(f"| {path.stem} | taken for dust: {taken} | | | |", flush=True)


if __name__ == "__main__":
    main()
