"""The most cores that a cluster can use on one input, for each format.

It is all CPU time over that which no other core can share: the client's, the scheduler's, and that of the one
task that indexes a video. What a run of two frames costs the client, and an idle scheduler, are taken off.
"""

import argparse
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil
from distributed import Client, get_task_stream

import clips
import footage
from clearstack.storage.model.layout import Array
from processes import cluster, compile_kernels, seconds_of

FORMATS = {
    "H.264": (".mp4",),
    "DICOM": ("", "--format", "dicom"),
    "PNG": ("", "--format", "png"),
    "TIFF": (".tif",),
    "HDF5": (".h5",),
    "NIfTI": (".nii",),
    "NIfTI, gzip": (".nii.gz",),
    "zarr": (".zarr",),
}
_SERIAL = {".mp4": "indexing", ".nii.gz": "reading"}  # the kinds of task that take turns


def _source(path: Path, clean: Array, length: int, *options: str) -> Path:
    if path.suffix == ".mp4":
        return footage.film(path, clean, (length, 540, 960))
    return footage.scan(path, clean, (length, 512, 512), *options)


def _client_seconds(source: Path, *options: object) -> float:
    words = "denoise", source, source.with_name(f"out-{source.name}"), "--quiet", *options
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    subprocess.run([sys.executable, "-m", "clearstack", *map(str, words)], check=True)
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - sum(before[:2])


def _cpu(*processes: psutil.Process) -> float:
    return sum(sum(process.cpu_times()[:4]) for process in processes)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("clip", type=Path)
    parser.add_argument("--preset", default="fast")
    parser.add_argument("--frames", type=int, default=768)
    parser.add_argument("--formats", nargs="+", default=list(FORMATS), choices=list(FORMATS))
    asked = parser.parse_args()
    clean = clips.load(asked.clip, colour=True)
    compile_kernels(asked.preset)
    print("| Format | Workers, s | Client, s | Scheduler, s | In turn, s | Ceiling |\n" + "| --- " * 6 + "|")
    with (
        tempfile.TemporaryDirectory() as name,
        cluster(Path(name), 2) as (address, (scheduler, *workers)),
        Client(address) as client,
    ):
        client.wait_for_workers(2)
        idle = -_cpu(scheduler)
        time.sleep(10)
        idle = (idle + _cpu(scheduler)) / 10
        for label in asked.formats:
            (ending, *how), options = FORMATS[label], ("--preset", asked.preset, "--scheduler", address)
            with tempfile.TemporaryDirectory() as own:
                start_up = _client_seconds(_source(Path(own, f"two{ending}"), clean, 2, *how), *options)
                source = _source(Path(own, f"all{ending}"), clean, asked.frames, *how)
                with get_task_stream(client) as stream:
                    started, ours, theirs = time.monotonic(), _cpu(scheduler), _cpu(*workers)
                    used = max(_client_seconds(source, *options) - start_up, 0)
                    ours = max(_cpu(scheduler) - ours - idle * (time.monotonic() - started), 0)
                    theirs = _cpu(*workers) - theirs
            in_turn = sum(seconds_of(stream.data).get(_SERIAL.get(ending, ""), ()))
            ceiling = (theirs + used + ours) / (used + ours + in_turn)
            figures = f"{theirs:.0f} | {used:.2f} | {ours:.2f} | {in_turn:.2f} | {ceiling:.0f}"
            print(f"| {label} | {figures} |", flush=True)


if __name__ == "__main__":
    main()
