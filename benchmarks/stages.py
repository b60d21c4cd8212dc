"""From 4:2:0 H.264 to the same: frames a second, and the share of the CPU time in each stage."""

import argparse
import functools
import importlib
import os
import subprocess
import sys
import tempfile
import threading
import time
from collections import Counter
from pathlib import Path

# The time of each is its own: that of the others which it calls is left out.
STAGES = {
    "Survey": ["runtime.flow.tiles.Work.survey"],
    "Motion": ["recipes.filtering.chains.estimate_motion"],
    "Map of the noise": ["tasks.noise.component.ComponentNoise.grain"],
    "Matching": ["recipes.filtering.chains._group"],
    "Filtering and aggregation": [
        "tasks.filters.shrinkage._threshold",
        "tasks.filters.shrinkage._wiener",
        "tasks.filters.lowrank._low_rank",
        "tasks.patches.aggregation._average",
    ],
    "Scaling, stabilizing, blanks": ["runtime.flow.tiles.Work.restore"],
    "Scratch chunks": [
        "storage.store.chunk_files.ChunkFiles.read",
        "storage.store.chunk_files.ChunkFiles.write",
    ],
}


def make_video(clip: Path, shape: str, path: Path) -> None:
    import av

    import clips

    frames = clips.resized(clips.load(clip, colour=True), clips.parse_shape(shape))
    with av.open(str(path), "w") as container:
        stream = container.add_stream("libx264", 25, options={"crf": "18", "preset": "faster"})
        stream.height, stream.width = frames.shape[1:3]
        for frame in clips.with_noise(frames, 10, frames.dtype.type):
            container.mux(stream.encode(av.VideoFrame.from_ndarray(frame, "rgb24")))
        container.mux(stream.encode())


def watch(name: str, stage: str, spent: Counter, running: threading.local) -> None:
    *module, attribute = name.split(".")
    owner = module.pop() if module[-1][0].isupper() else None
    home = importlib.import_module(".".join(["clearstack", *module]))
    home = getattr(home, owner) if owner else home
    function = getattr(home, attribute)

    @functools.wraps(function, updated=())  # tasks are pickled by its name
    def timed(*arguments, **options):
        outer, started = getattr(running, "stage", None), time.thread_time()
        running.stage = stage
        try:
            return function(*arguments, **options)
        finally:
            running.stage, seconds = outer, time.thread_time() - started
            spent[stage] += seconds
            spent[outer] -= seconds

    setattr(home, attribute, timed)


def measure(source: Path, preset: str) -> None:
    started = time.perf_counter()
    from clearstack.cli import commands

    spent, running = Counter(), threading.local()
    for stage, names in STAGES.items():
        for name in names:
            watch(name, stage, spent, running)
    spent["Imports"] = time.process_time()
    with tempfile.TemporaryDirectory() as folder:
        words = "denoise", str(source), f"{folder}/out.mkv", "--preset", preset, "--workers", "2", "--quiet"
        commands.app(list(words), standalone_mode=False)
    seconds, whole = time.perf_counter() - started, time.process_time()
    from clearstack.storage.formats.reading import open_clip

    count = sum(1 for _ in open_clip(source).frames())
    spent["Decoding"] = time.process_time() - whole
    del spent[None]
    spent["Encoding, and the rest"] = whole - spent.total()
    print(f"{preset}: {count / seconds:.2f} frames a second; {whole / seconds:.2f} cores busy")
    print("".join(f"| {stage} | {own / whole:.0%} |\n" for stage, own in spent.items()))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("clip", type=Path, help="a clean one in colour, which is mirrored out to the shape")
    parser.add_argument("--shape", default="192x1080x1920", help="FRAMESxHEIGHTxWIDTH")
    parser.add_argument("--presets", nargs="+", default=["fast", "balanced"])
    parser.add_argument("--as-it-is", action="store_true", help="time the clip itself, in this process")
    asked = parser.parse_args()
    if asked.as_it_is:
        return measure(asked.clip, asked.presets[0])
    with tempfile.TemporaryDirectory() as folder:
        for shape, shown in (("12x64x64", subprocess.DEVNULL), (asked.shape, None)):  # the first compiles
            make_video(asked.clip, shape, source := Path(folder, "noisy.mp4"))
            for preset in asked.presets:
                words = sys.executable, __file__, source, "--as-it-is", "--presets", preset
                subprocess.run(
                    words, check=True, stdout=shown, env=os.environ | {"OPENBLAS_NUM_THREADS": "1"}
                )
    return None


if __name__ == "__main__":
    main()
