"""How busy the workers are kept: two by a job of short clips, and 256 simulated ones by a long film."""

import argparse
import json
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from unittest import mock

import numpy as np
import psutil
from distributed import Client, get_task_stream

import clearstack
import clips
import footage
from clearstack.storage.model.layout import Array
from processes import cluster, compile_kernels, seconds_of

_TWO_HOURS = 2 * 3600 * 25


class _StretchOverError(Exception):
    pass


def short_clips(clean: Array, folder: Path, count: int) -> None:
    """From the start of the command to its end."""
    for seed in range(4):
        footage.film(folder / f"{seed}.mp4", clean, (25, 288, 352), seed=seed)
    (folder / "in").mkdir()
    for number in range(count):
        shutil.copy(folder / f"{number % 4}.mp4", folder / "in" / f"{number}.mp4")
    with cluster(folder, 2) as (address, (_, *workers)), Client(address) as client:
        client.wait_for_workers(2)
        steps = 'steps = [{do = "denoise", preset = "fast"}]'
        (job := folder / "job.toml").write_text(
            f'inputs = "in/*.mp4"\noutput = "out/{{stem}}.mp4"\n{steps}\ncluster.scheduler = "{address}"'
        )
        with get_task_stream(client) as stream:
            started, used = time.monotonic(), -sum(sum(worker.cpu_times()[:2]) for worker in workers)
            subprocess.run([sys.executable, "-m", "clearstack", "run", job, "--quiet"], check=True)
            seconds, used = time.monotonic() - started, used + sum(sum(w.cpu_times()[:2]) for w in workers)
    busy = sum(map(sum, seconds_of(stream.data).values())) / (2 * seconds)
    print(
        f"{count} clips in {seconds:.0f} s: 2 workers in tasks {busy:.1%}, on a core {used / seconds / 2:.1%}"
    )


def measured_times(clean: Array, folder: Path) -> dict[str, list[float]]:
    """The seconds of each task, by its kind, in a real run of 1080p."""
    source = footage.film(folder / "real.mp4", clean, (192, 1080, 1920))
    with cluster(folder, 2) as (address, _), Client(address) as client:
        client.wait_for_workers(2)
        clearstack.process(
            footage.film(folder / "warm.mp4", clean, (200, 64, 64)),
            folder / "warm.mkv",
            "denoise",
            client=client,
        )
        with get_task_stream(client) as stream:
            clearstack.process(source, folder / "real.mkv", "denoise", client=client)
    return seconds_of(stream.data)


def long_film(times: dict[str, list[float]], folder: Path, workers: int, stretch: float) -> None:
    """The client and the scheduler are real. The count starts with the first decoding."""
    print("; ".join(f"{kind} {statistics.mean(own):.2f} s" for kind, own in times.items()))
    blank = footage.film(folder / "blank.mp4", np.zeros((26, 8, 8, 3)), (50, 1080, 1920), sigma=0)
    source, first = footage.looped(folder / "film.mp4", blank, _TWO_HOURS), list[float]()
    (folder / "times.json").write_text(json.dumps(times))

    def stop_in_time(done: float, total: float) -> None:
        first.append(time.time())
        if first[-1] > first[0] + stretch:
            raise _StretchOverError

    roomy = mock.patch("shutil.disk_usage", return_value=shutil.disk_usage(folder)._replace(free=1 << 40))
    with cluster(folder, 0) as (address, (scheduler,)), Client(address) as client, roomy:
        script = Path(__file__).with_name("sleepers.py")
        sleepers = subprocess.Popen([sys.executable, script, address, str(workers), folder / "times.json"])
        try:
            client.wait_for_workers(workers)
            with get_task_stream(client) as stream, suppress(_StretchOverError):
                used = [-sum(one.cpu_times()[:2]) for one in (scheduler, psutil.Process())]
                clearstack.process(
                    source, folder / "film.mkv", "denoise", client=client, progress=stop_in_time
                )
            used = [
                u + sum(one.cpu_times()[:2])
                for u, one in zip(used, (scheduler, psutil.Process()), strict=True)
            ]
        finally:
            sleepers.kill()
    spans = [(s["start"], s["stop"]) for task in stream.data for s in task["startstops"]]
    start, stop = first[0], first[0] + stretch
    busy = sum(max(min(b, stop) - max(a, start), 0) for a, b in spans) / (workers * stretch)
    print(f"{workers} simulated workers, the first {stretch:.0f} s: in tasks {busy:.1%}")
    print(f"{len(spans)} tasks: the scheduler used {used[0]:.0f} s of CPU, and the client {used[1]:.0f} s")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("clip", type=Path)
    parser.add_argument("--clips", type=int, default=200, help="0 leaves that part out")
    parser.add_argument("--workers", type=int, default=256, help="0 leaves that part out")
    parser.add_argument("--stretch", type=float, default=150, help="seconds")
    parser.add_argument("--times", type=Path, help="a file that keeps the measured times between runs")
    asked = parser.parse_args()
    clean = clips.load(asked.clip, colour=True)
    with tempfile.TemporaryDirectory() as name:
        if asked.clips:
            compile_kernels("fast")
            short_clips(clean, Path(name), asked.clips)
        if asked.workers:
            if not (kept := asked.times or Path(name, "measured.json")).exists():
                kept.write_text(json.dumps(measured_times(clean, Path(name))))
            long_film(json.loads(kept.read_text()), Path(name), asked.workers, asked.stretch)


if __name__ == "__main__":
    main()
