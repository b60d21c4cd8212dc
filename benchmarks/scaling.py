"""How a run scales: with worker processes, with the length of a video, and with the number of tiles."""

import argparse
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
import zarr

import clips
from processes import clearstack, cluster, compile_kernels


def with_workers(clean: np.ndarray, folder: Path) -> None:
    np.save(
        source := folder / "a.npy",
        clips.with_noise(clips.resized(clean[..., 1], (384, 576, 768)), 20, np.uint8),
    )
    np.save(small := folder / "small.npy", np.load(source)[:192, :64, :64])
    seconds = []
    for count in (1, 2):
        with cluster(folder, count) as (address, _):
            for path in (small, source):  # the first loads the kernels
                words = "denoise", path, folder / "a.zarr", "--overwrite", "--quiet", "--scheduler", address
                started = time.monotonic()  # watching its memory would take from the two cores
                subprocess.run([sys.executable, "-m", "clearstack", *words], check=True)
            seconds.append(time.monotonic() - started)
    print(
        f"one worker {seconds[0]:.1f} s, two {seconds[1]:.1f} s: {seconds[0] / seconds[1]:.2f} times as fast"
    )


def with_length(clean: np.ndarray, folder: Path, frames: int = 384) -> None:
    for length in (frames, 10 * frames):
        np.save(folder / "b.npy", clips.with_noise(clips.resized(clean, (length, 144, 176)), 20, np.uint8))
        clearstack("convert", folder / "b.npy", folder / "b.mp4", "--overwrite")
        sizes, ended = [0], threading.Event()
        threading.Thread(target=watch, args=(folder / "scratch", sizes, ended), daemon=True).start()
        options = "--overwrite", "--preset", "fast", "--scratch", folder / "scratch"
        cost = clearstack("denoise", folder / "b.mp4", folder / "b.mkv", *options)
        ended.set()
        print(f"{length} frames: {cost.seconds:.1f} s, {cost.peak >> 20} MiB, scratch {max(sizes) >> 20} MiB")


def watch(folder: Path, sizes: list[int], ended: threading.Event) -> None:
    while not ended.wait(0.2):
        with suppress(FileNotFoundError):
            sizes.append(sum(path.stat().st_size for path in folder.rglob("*")))


def with_tiles(folder: Path, tiles: int = 100_000, sampled: int = 600) -> None:
    """Blank tiles, which cost the workers next to nothing. The run is stopped after a sample."""
    zarr.create_array(folder / "c.zarr", shape=(48 * tiles, 24, 24), dtype="u1", chunks=(48, 24, 24))
    with cluster(folder, 2) as (address, (scheduler, *_)):
        clearstack("denoise", folder / "small.npy", folder / "a.zarr", "--overwrite", "--scheduler", address)
        words = "denoise", folder / "c.zarr", folder / "d.zarr", "--scheduler", address, "--quiet"
        started, process, marks = (
            time.monotonic(),
            psutil.Popen([sys.executable, "-m", "clearstack", *words]),
            [],
        )
        for count in (1, sampled // 2, sampled):
            while (done := len(list(folder.glob("d.zarr*/*/done/*")))) < count:
                if process.poll() is not None:
                    sys.exit("the run ended early")
                time.sleep(0.2)
            used = [sum(one.cpu_times()[:2]) for one in (scheduler, process)]
            marks.append((time.monotonic() - started, done, scheduler.memory_info().rss >> 20, *used))
        process.kill()
    _, count, _, own, client = np.subtract(marks[2], marks[0])
    print(f"of {tiles} tiles the first is done after {marks[0][0]:.1f} s")
    print(f"the scheduler holds {marks[1][2]} MiB after {marks[1][1]}, {marks[2][2]} MiB after {marks[2][1]}")
    print(
        f"a tile and its survey: scheduler {1e3 * own / count:.1f} ms, client {1e3 * client / count:.1f} ms"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("clip", type=Path)
    clean = clips.load(parser.parse_args().clip, colour=True)
    compile_kernels("balanced")
    with tempfile.TemporaryDirectory() as name:
        with_workers(clean, Path(name))
        with_length(clean, Path(name))
        with_tiles(Path(name))


if __name__ == "__main__":
    main()
