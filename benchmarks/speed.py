"""Whole command against whole command: each preset, blind, and each installed peer, on one noisy clip."""

import argparse
import tempfile
from pathlib import Path

import numpy as np

import clips
import peers
from clearstack.settings.verbs import PRESET_NAMES
from processes import Cost, clearstack, compile_kernels, measure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("clip", type=Path)
    parser.add_argument("--shape", type=clips.parse_shape, default="120x540x960", help="FRAMESxHEIGHTxWIDTH")
    parser.add_argument("--sigma", type=float, default=20)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--presets", nargs="+", default=PRESET_NAMES[:2])
    parser.add_argument("--peers", nargs="*", default=["bm3dcpu"], help="of those that are installed")
    asked = parser.parse_args()
    clean = clips.resized(clips.load(asked.clip), asked.shape)

    def show(name: str, cost: Cost, result: Path) -> None:
        score = f"{clips.psnr(clips.load(result), clean):.2f}"
        rate = len(clean) / cost.seconds
        print(f"| {name} | {cost.seconds:.1f} | {rate:.1f} | {cost.peak >> 20} | {score} |", flush=True)

    print("| | Seconds | Frames/s | Peak MiB | PSNR |\n" + "| --- " * 5 + "|")
    with tempfile.TemporaryDirectory() as name:
        np.save(source := Path(name, "noisy.npy"), clips.with_noise(clean, asked.sigma, np.uint8))
        for preset in asked.presets:
            compile_kernels(preset)
            target = Path(name, f"{preset}.zarr")
            cost = clearstack("denoise", source, target, "--preset", preset, "--workers", asked.workers)
            show(preset, cost, target)
        installed = peers.installed()
        for peer, command in (entry for entry in installed.items() if entry[0] in asked.peers):
            target = Path(name, "result.npy")
            show(peer, measure(*command, source, target, asked.sigma, asked.workers), target)


if __name__ == "__main__":
    main()
