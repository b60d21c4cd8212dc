"""The PSNR of each preset, blind, and of each installed peer, on clean clips with white noise added."""

import argparse
import tempfile
from pathlib import Path

import numpy as np

import clearstack
import clips
import peers
from clearstack.settings.verbs import PRESET_NAMES
from processes import measure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("clips", nargs="+", type=Path)
    parser.add_argument("--sigma", nargs="+", type=float, default=[20])
    parser.add_argument("--colour", action="store_true", help="keep RGB; the peers take only grey")
    asked = parser.parse_args()
    others = {} if asked.colour else peers.installed()
    print("| Clip | Sigma |", " | ".join([*PRESET_NAMES, *others]), "|")
    print("| --- " * (2 + len(PRESET_NAMES) + len(others)) + "|")
    for path in asked.clips:
        clean = clips.load(path, colour=asked.colour)
        for sigma in asked.sigma:
            noisy = clips.with_noise(clean, sigma)
            results = [clearstack.denoise(noisy, kind="video", preset=preset) for preset in PRESET_NAMES]
            with tempfile.TemporaryDirectory() as name:
                np.save(source := Path(name, "noisy.npy"), noisy)
                for command in others.values():
                    measure(*command, source, target := Path(name, "result.npy"), sigma, 2)
                    results.append(np.load(target))
            scores = " | ".join(f"{clips.psnr(result, clean):.2f}" for result in results)
            print(f"| {path.stem} | {sigma:g} | {scores} |", flush=True)


if __name__ == "__main__":
    main()
