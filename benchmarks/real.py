"""The PSNR of each preset, blind, on noise as real files have it."""

import argparse
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import damage
import numpy as np

import clearstack
import clips
from clearstack.settings.verbs import PRESET_NAMES
from clearstack.storage.model.layout import Array
from processes import clearstack as run_command

Row = tuple[str, float, Callable[[str], float]]  # a name, the input's score, and that of a preset


def coded_rows(path: Path, asked: argparse.Namespace) -> Iterator[Row]:
    clean = clips.load(path)
    clean = clean[:, : clean.shape[1] // 2 * 2, : clean.shape[2] // 2 * 2]
    with tempfile.TemporaryDirectory() as name:
        source, target = Path(name, "coded.mkv"), Path(name, "result.mkv")

        def score(preset: str) -> float:
            run_command("denoise", source, target, "--preset", preset, "--codec", "ffv1", "--overwrite")
            return clips.psnr(damage.read_luma(target), clean)

        for crf in asked.crf:
            damage.write_coded(damage.with_camera_noise(clean, asked.sigma), source, asked.codec, crf)
            yield f"{path.stem}, CRF {crf}", clips.psnr(damage.read_luma(source), clean), score


def dose_rows(path: Path, asked: argparse.Namespace) -> Iterator[Row]:
    """Scored in soft tissue, with a peak of 3000 HU."""
    hu = clips.load(path) if path.suffix == ".npz" else clearstack.open(path).values.astype(np.float32)

    def score(result: Array, clean: Array) -> float:
        return float(10 * np.log10(3000**2 / np.mean(np.square(result - clean)[np.abs(clean) < 200])))

    def denoised(noisy: Array, clean: Array, preset: str) -> float:
        return score(clearstack.denoise(noisy, kind="volume", preset=preset), clean)

    for photons in asked.photons:
        clean, noisy = damage.at_low_dose(hu, photons, asked.pixel)
        yield f"{path.stem}, {photons:g} photons", score(noisy, clean), partial(denoised, noisy, clean)


def photo_rows(path: Path, asked: argparse.Namespace) -> Iterator[Row]:
    """The mean over a folder of .npz files, each with a `noisy` picture and its `truth`."""
    pairs = [dict(np.load(file)) for file in sorted(path.glob(asked.pattern))]

    def score(preset: str | None) -> float:
        results = (
            clearstack.denoise(p["noisy"], kind="image", preset=preset) if preset else p["noisy"]
            for p in pairs
        )
        return float(
            np.mean([clips.psnr(result, p["truth"]) for result, p in zip(results, pairs, strict=True)])
        )

    yield f"{len(pairs)} photos", score(None), score


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    kinds = parser.add_subparsers(required=True)
    coded = kinds.add_parser("coded", help="clean clips, given a camera's noise and then coded")
    coded.add_argument("--sigma", type=float, default=7)
    coded.add_argument("--codec", default="libx264")
    coded.add_argument("--crf", nargs="+", type=int, default=[23])
    dose = kinds.add_parser("dose", help="clean CT with square slices, scanned again at a low dose")
    dose.add_argument("--photons", nargs="+", type=float, default=[2e4], help="in a ray")
    dose.add_argument("--pixel", type=float, default=1.4, help="in mm")
    photos = kinds.add_parser("photos", help="folders of .npz files that hold `noisy` and `truth`")
    photos.add_argument("--pattern", default="*.npz")
    for kind, rows in ((coded, coded_rows), (dose, dose_rows), (photos, photo_rows)):
        kind.add_argument("inputs", nargs="+", type=Path)
        kind.add_argument("--presets", nargs="+", default=PRESET_NAMES, choices=PRESET_NAMES)
        kind.set_defaults(rows=rows)
    asked = parser.parse_args()
    print(
        "| Input | As it is |", " | ".join(asked.presets), "|\n" + "| --- " * (2 + len(asked.presets)) + "|"
    )
    for path in asked.inputs:
        for name, before, score in asked.rows(path, asked):
            print(
                f"| {name} | {before:.2f} |",
                " | ".join(f"{score(p):.2f}" for p in asked.presets),
                "|",
                flush=True,
            )


if __name__ == "__main__":
    main()
