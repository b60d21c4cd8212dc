"""Reconstruction beside algotom and scikit-image, on one core and on simulated scans whose truth is known."""

import argparse
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import h5py
import numba
import numpy as np
from algotom.prep import calculation, removal
from algotom.rec import reconstruction
from scipy import ndimage
from skimage.transform import iradon

import clearstack
import processes
from beamline import drawn, expose, grains, normalized, project, tube
from clearstack.tasks.tomography import counts
from clearstack.tasks.tomography.axis import find_axis
from clearstack.tasks.tomography.stripes import destriped


def timed(function: Callable, *arguments: object) -> tuple[np.ndarray, float]:
    started = time.perf_counter()
    return function(*arguments), time.perf_counter() - started


def psnr(found: np.ndarray, truth: np.ndarray, *, fitted: bool = False) -> float:
    """Within the disc. A `fitted` slice first gets the gain and the offset that suit it best."""
    places = np.arange(len(truth)) - len(truth) // 2
    inside = np.hypot(*np.meshgrid(places, places)) < 0.48 * len(truth)
    values = found[inside].astype(float)
    values = np.polyval(np.polyfit(values, truth[inside], 1), values) if fitted else values
    return float(20 * np.log10(np.ptp(truth) / np.sqrt(np.mean((values - truth[inside]) ** 2))))


def slices(columns: int, count: int) -> None:
    """algotom has its axis between the middle pixels, so its truth is drawn there."""
    sample, degrees, centre = grains(0, 40), np.arange(count) * 180 / count, columns // 2
    angles, lines = np.radians(degrees), project(sample, degrees, columns, centre)
    noisy = np.float32(lines + np.random.default_rng(0).normal(0, 0.003, lines.shape))
    half = np.array([1, -1, 0, 0, 0, 0]) / columns
    truths = [drawn(sample - shift, columns) for shift in (0, half)]

    def of_algotom(method: Callable, **options: object) -> Callable:
        return lambda s: method(s, s.shape[1] // 2, angles, apply_log=False, ncore=1, **options)

    fbp, dfi = partial(reconstruction.fbp_reconstruction, gpu=False), reconstruction.dfi_reconstruction
    methods = {
        "`fbp`": lambda s: clearstack.reconstruct(s, degrees, method="fbp", workers=1),
        "algotom, `dfi`": of_algotom(dfi, filter_name=None),
        "algotom, `dfi` with its Hann window": of_algotom(dfi),
        "algotom, `fbp`": of_algotom(fbp, filter_name=None),
        "algotom, `fbp` with its Hann window": of_algotom(fbp),
        "scikit-image, `iradon`": lambda s: iradon(s.T, degrees),
        "`nltv`": lambda s: clearstack.reconstruct(s, degrees, workers=1),
    }
    print("| Method | Seconds | dB, exact | dB, noisy |\n" + "| --- " * 4 + "|")
    for name, method in methods.items():
        runs = [timed(method, sinogram) for sinogram in (lines, noisy)]  # the first may compile
        scores = (max(psnr(found, truth, fitted=True) for truth in truths) for found, _ in runs)
        print(f"| {name} | {runs[1][1]:.2f} | {' | '.join(f'{score:.2f}' for score in scores)} |", flush=True)


def files(columns: int, count: int) -> None:
    degrees = np.arange(count) * 180 / count
    lines = project(grains(0, 40), degrees, columns, columns / 2 - 9.3)
    raw = expose(np.stack([lines] * 2, 1), stripes=0.005, flawed=True)
    print("| Method | Slices | Seconds | Peak MiB |\n" + "| --- " * 4 + "|")
    with tempfile.TemporaryDirectory() as folder:
        for method, rows in ("fbp", 2), ("fbp", 64), ("nltv", 2):
            with h5py.File(scan := Path(folder, "scan.h5"), "w") as file:
                for name, frames in zip(("data", "data_white", "data_dark"), raw, strict=True):
                    file[f"exchange/{name}"] = np.tile(frames, (1, rows // 2, 1))
                file["exchange/theta"] = degrees
            words = scan, Path(folder, f"{method}{rows}.zarr"), "--method", method, "--workers", 1
            cost = processes.clearstack("reconstruct", *words)
            print(f"| `{method}` | {rows} | {cost.seconds:.1f} | {cost.peak / 2**20:.0f} |", flush=True)


def measured(lines: np.ndarray, seed: int, **flaws: object) -> np.ndarray:
    return counts.mended(normalized(expose(lines[:, None], seed=seed, **flaws))[0]).values


def stripes(columns: int, count: int) -> None:
    """Slices are blurred by a pixel, so that rings count for more than noise."""
    degrees, centre = np.arange(count) * 180 / count, columns / 2 - 5.7

    def of_algotom(*sizes: int) -> Callable:
        return lambda s: -np.log(removal.remove_all_stripe(np.exp(-s), 3.0, *sizes))

    def slice_of(sinogram: np.ndarray) -> np.ndarray:
        return ndimage.gaussian_filter(
            clearstack.reconstruct(sinogram, degrees, center=centre, method="fbp"), 1
        )

    methods = {"none": np.copy, "Clearstack": lambda s: destriped(s, centre)[0]}
    methods |= {
        f"algotom, windows {wide} and {narrow}": of_algotom(wide, narrow)
        for wide, narrow in ((51, 21), (21, 5))
    }
    samples = grains(1), np.vstack([grains(2, radius=0.7), tube()])
    scans = [project(sample, degrees, columns, centre) for sample in samples]
    cases = [
        (measured(one, 0, **flaws), slice_of(one))
        for one in scans
        for flaws in ({}, {"stripes": 0.01, "flawed": True})
    ]
    print(
        "| Removal | Seconds | dB, flawless | striped | in a tube, flawless | striped |\n"
        + "| --- " * 6
        + "|"
    )
    for name, method in methods.items():
        runs = [(timed(method, given), truth) for given, truth in cases]
        scores = " | ".join(f"{psnr(slice_of(mended), truth):.1f}" for (mended, _), truth in runs)
        print(f"| {name} | {runs[-1][0][1]:.2f} | {scores} |", flush=True)


def axes(columns: int, count: int) -> None:
    """The worst error in six half turns of each kind."""
    rng, degrees = np.random.default_rng(0), np.arange(count) * 180 / count
    methods = {
        "Clearstack": lambda s: find_axis(s[None], np.radians(degrees)).centre,
        "algotom": lambda s: calculation.find_center_vo(s, ncore=1),
    }
    kinds = {"centred": (0.8, 0), "eccentric": (0.5, 0.3), "too wide": (1.8, 0)}
    errors, seconds = {(name, kind): 0.0 for name in methods for kind in kinds}, {}
    for (kind, (radius, off)), seed in ((kind, seed) for kind in kinds.items() for seed in range(6)):
        centre, sample = columns / 2 + rng.uniform(-14, 14), grains(seed, radius=radius)
        sample[:, 1] += rng.uniform(-off, off)
        sinogram = destriped(
            measured(project(sample, degrees, columns, centre) / max(radius, 1), seed), None
        )[0]
        for name, method in methods.items():
            found, seconds[name] = timed(method, sinogram)
            errors[name, kind] = max(errors[name, kind], abs(found - centre))
    print(f"| Search | Seconds | Columns, {' | '.join(kinds)} |\n" + "| --- " * 5 + "|")
    for name in methods:
        print(
            f"| {name} | {seconds[name]:.3f} | {' | '.join(f'{errors[name, kind]:.2f}' for kind in kinds)} |"
        )


def main() -> None:
    tables = {table.__name__: table for table in (slices, files, stripes, axes)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=tables)
    parser.add_argument("--columns", type=int, default=2048)
    parser.add_argument("--angles", type=int, default=1500)
    asked = parser.parse_args()
    numba.set_num_threads(1)
    tables[asked.table](asked.columns, asked.angles)


if __name__ == "__main__":
    main()
