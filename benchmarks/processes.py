"""The time and the peak memory of a whole command."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil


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


def _resident(process: psutil.Process) -> int:
    try:
        return sum(member.memory_info().rss for member in (process, *process.children(recursive=True)))
    except psutil.NoSuchProcess:
        return 0
