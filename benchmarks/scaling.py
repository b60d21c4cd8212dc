"""The peak memory and scratch of a run, on an input and on one ten times as long."""

import argparse
import tempfile
from pathlib import Path

import clips
import footage
from clearstack.storage.outputs.workspace import bytes_in
from clearstack.storage.places.repeating import repeating
from processes import clearstack, compile_kernels


def peaks(source: Path) -> str:
    scratch, sizes = source.with_name(f"scratch-{source.stem}"), [0]
    words = source, source.with_name(f"out-{source.name}"), "--preset", "fast", "--scratch", scratch
    with repeating(lambda: sizes.append(sum(map(bytes_in, scratch.glob("*")))), 0.2):
        cost = clearstack("denoise", *words)
    return f"{cost.peak >> 20} | {max(sizes) / 2**20:.1f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("clip", type=Path)
    parser.add_argument("--shape", type=clips.parse_shape, default="768x96x128", help="of the short one")
    asked = parser.parse_args()
    clean, (frames, *size) = clips.load(asked.clip, colour=True), asked.shape
    compile_kernels("fast")
    print("| Format | Frames | Memory, MiB | Scratch, MiB |\n" + "| --- " * 4 + "|")
    with tempfile.TemporaryDirectory() as name:
        for length in (frames, 10 * frames):
            video = footage.film(Path(name, f"video-{length}.mp4"), clean, (length, *size))
            print(f"| H.264 | {length} | {peaks(video)} |", flush=True)
        for length in (frames, 10 * frames):
            series = footage.scan(Path(name, f"series-{length}"), clean, (length, *size), "--format", "dicom")
            print(f"| DICOM | {length} | {peaks(series)} |", flush=True)


if __name__ == "__main__":
    main()
