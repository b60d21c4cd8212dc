"""The peak memory of a run against its budget, on a clip and on one ten times as long."""

import argparse
import tempfile
from pathlib import Path

import numpy as np

import clips
from processes import clearstack, compile_kernels


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("clip", type=Path)
    parser.add_argument("--shape", type=clips.parse_shape, default="120x360x640", help="of the short one")
    parser.add_argument("--memory", nargs="+", default=["512MiB", "1GiB"])
    parser.add_argument("--preset", default="fast")
    parser.add_argument("--suffix", default=".mp4", help="the format of the input and the output")
    asked = parser.parse_args()
    frames, height, width = asked.shape
    clean = clips.load(asked.clip, colour=True)
    compile_kernels(asked.preset)
    print(f"| Budget | Peak MiB, {frames} frames | {10 * frames} frames | Growth |\n" + "| --- " * 4 + "|")
    with tempfile.TemporaryDirectory() as name:
        sources = [Path(name, f"{length}{asked.suffix}") for length in (frames, 10 * frames)]
        for source in sources:
            noisy = clips.with_noise(clips.resized(clean, (int(source.stem), height, width)), 20, np.uint8)
            np.save(Path(name, "noisy.npy"), noisy)
            clearstack("convert", Path(name, "noisy.npy"), source)
        for budget in asked.memory:
            options = Path(name, "out" + asked.suffix), "--overwrite", "--preset", asked.preset
            short, long = (clearstack("denoise", path, *options, "--memory", budget).peak for path in sources)
            print(f"| {budget} | {short >> 20} | {long >> 20} | {long / short - 1:+.0%} |", flush=True)


if __name__ == "__main__":
    main()
