"""The processes of a benchmark: a whole command, with its time and peak memory, and a cluster."""

import json
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import psutil
from dask.utils import key_split


class Cost(NamedTuple):
    seconds: float
    peak: int  # resident bytes, summed over the process and its children


def measure(*words: object) -> Cost:
    with tempfile.TemporaryFile("w+") as log:
        started, peak = time.perf_counter(), 0
        process = psutil.Popen([str(word) for word in words], stdout=log, stderr=log)
        while True:
            try:
                process.wait(0.2)
                break
            except psutil.TimeoutExpired:
                peak = max(peak, _resident(process))
        seconds = time.perf_counter() - started
        if process.returncode:
            log.seek(0)
            raise subprocess.SubprocessError(f"{words} failed: {log.read()}")
    return Cost(seconds, peak)


def clearstack(*words: object) -> Cost:
    return measure(sys.executable, "-m", "clearstack", *words)


def compile_kernels(preset: str) -> None:
    with tempfile.TemporaryDirectory() as name:
        np.save(Path(name, "in.npy"), np.random.default_rng(0).integers(0, 256, (8, 64, 64), np.uint8))
        clearstack("denoise", Path(name, "in.npy"), Path(name, "out.npy"), "--preset", preset)


@contextmanager
def cluster(folder: Path, workers: int) -> Iterator[tuple[str, list[psutil.Process]]]:
    """Of single-thread workers on loopback. Yields its address and its processes, the scheduler first."""
    contact = folder / f"scheduler-{time.monotonic_ns()}.json"
    local = [
        "--host",
        "127.0.0.1",
        "--dashboard-address",
        "127.0.0.1:0",
        "--no-dashboard",
        "--scheduler-file",
        contact,
    ]
    commands = [["scheduler", "--port", "0"], *[["worker", "--no-nanny", "--nthreads", "1"]] * workers]
    processes = [
        psutil.Popen([sys.executable, "-m", "dask", *words, *local], stderr=subprocess.DEVNULL)
        for words in commands
    ]
    try:
        while not contact.exists() or not contact.read_text().endswith("}"):
            time.sleep(0.1)
        yield json.loads(contact.read_text())["address"], processes
    finally:
        for process in processes:
            with suppress(psutil.NoSuchProcess):
                process.kill()
            process.wait()


def seconds_of(task_stream: Iterable[dict[str, Any]]) -> dict[str, list[float]]:
    """How long each task of dask's record ran, by its kind."""
    seconds = defaultdict(list)
    for task in task_stream:
        seconds[key_split(task["key"])].append(
            sum(span["stop"] - span["start"] for span in task["startstops"])
        )
    return dict(seconds)


def _resident(process: psutil.Process) -> int:
    try:
        return sum(member.memory_info().rss for member in (process, *process.children(recursive=True)))
    except psutil.NoSuchProcess:
        return 0
