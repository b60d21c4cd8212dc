"""The time and the peak memory of fusing a large burst of JPEGs."""

import argparse
import sys
import tempfile
from pathlib import Path

import cv2
import numpy as np

import clips
from clearstack.settings.resources import parse_size
from processes import clearstack


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("picture", type=Path, help="which is enlarged to the shape")
    parser.add_argument("--shape", type=clips.parse_shape, default="32x4000x6000", help="SHOTSxHEIGHTxWIDTH")
    parser.add_argument("--memory", default="2GiB")
    asked = parser.parse_args()
    (count, height, width), rng = asked.shape, np.random.default_rng(0)
    scene = cv2.resize(clips.load(asked.picture, colour=True)[0].astype(np.uint8), (width, height))
    noise = rng.integers(-14, 15, (height + count, width, 3), np.int16)
    with tempfile.TemporaryDirectory() as name:
        for number in range(count):
            shake = cv2.getRotationMatrix2D(tuple(rng.uniform(0, height, 2)), rng.normal(0, 0.3), 1)
            shot = cv2.warpAffine(scene, shake, (width, height), borderMode=cv2.BORDER_REFLECT)
            own = np.roll(noise[number : number + height], 997 * number, 1)
            cv2.imwrite(f"{name}/{number}.jpg", (shot + own).clip(0, 255).astype(np.uint8))
        cost = clearstack(
            "fuse", f"{name}/*.jpg", Path(name, "out.tif"), "--bits", 16, "--memory", asked.memory
        )
    print(f"{cost.seconds:.0f} s, peak {cost.peak >> 20} MiB of {asked.memory}")
    sys.exit(cost.peak > parse_size(asked.memory))


if __name__ == "__main__":
    main()
