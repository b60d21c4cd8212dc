"""The time and the peak memory of denoising a CT volume that is larger than the budget."""

import argparse
import sys
import tempfile
from pathlib import Path

import numpy as np

import clips
from clearstack.settings.resources import parse_size
from processes import clearstack


def write_phantom(path: Path, shape: tuple[int, int, int]) -> None:
    """Tubes of several densities wind through a body, in noise of 30 HU, with padding around the scan."""
    slices, height, width = shape
    y, x = np.float32(np.indices((height, width)))
    radius, rng = np.hypot(2 * y / height - 1, 2 * x / width - 1), np.random.default_rng(0)
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<i2", "fortran_order": False, "shape": shape})
        for z in range(slices):
            waves = np.sin(y / 9 + z / 13) + np.sin(x / 7 - z / 17) + np.sin((x + y) / 23 + z / 7)
            body = np.where(
                radius < 0.85, np.int16([-800, -100, 40, 600])[np.digitize(waves, [-1.6, -0.6, 1.8])], -1000
            )
            noisy = body + 30 * rng.standard_normal((height, width), np.float32)
            file.write(np.where(radius < 1, noisy, -3024).astype("<i2").tobytes())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shape", type=clips.parse_shape, default="2048x1024x1024", help="by default 4 GiB")
    parser.add_argument("--preset", default="fast")
    parser.add_argument("--memory", default="2GiB")
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--suffix", default=".zarr", help="the format of the output")
    asked = parser.parse_args()
    options = "--preset", asked.preset, "--memory", asked.memory, "--workers", asked.workers, "--overwrite"
    with tempfile.TemporaryDirectory() as name:
        source, target = Path(name, "in.npy"), Path(name, "out" + asked.suffix)
        for shape in ((8, 128, 128), asked.shape):  # the first compiles the kernels
            write_phantom(source, shape)
            cost = clearstack("denoise", source, target, *options)
    rate = np.prod(asked.shape) / cost.seconds / asked.workers / 1e6
    print(f"{cost.seconds:.0f} s, {rate:.2f} Mvoxel/s a core, peak {cost.peak >> 20} MiB of {asked.memory}")
    sys.exit(cost.peak > parse_size(asked.memory))


if __name__ == "__main__":
    main()
