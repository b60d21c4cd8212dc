"""The share of a run's CPU time in which the GIL is held, which bounds the threads that one process can use.

It needs py-spy, and the right to trace a child. The start of the command, with its imports, is left out.
"""

import argparse
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil

import clips
import footage
from processes import compile_kernels

_RATE = 200  # samples a second


def held_share(source: Path, preset: str) -> float:
    """On one worker, so that no thread waits for another."""
    target, samples = source.with_name(f"{preset}-{source.name}"), source.with_name("samples.txt")
    words = [sys.executable, "-m", "clearstack", "denoise", source, target, "--preset", preset]
    run = psutil.Popen([*map(str, words), "--workers", "1", "--quiet"])
    while run.poll() is None and not any(source.parent.glob(f"{target.name}.*/*/surveys")):
        time.sleep(0.05)
    with_imports = sum(run.cpu_times()[:2])
    spying = ["record", "--gil", "--nonblocking", "--format", "raw", "--rate", _RATE, "--pid", run.pid]
    subprocess.run(["py-spy", *map(str, spying), "--output", samples], capture_output=True)
    seconds = sum(run.cpu_times()[:2]) - with_imports  # it has ended, and has not been waited for
    if run.wait():
        sys.exit("the run failed")
    return sum(int(line.rpartition(" ")[2]) for line in samples.read_text().splitlines()) / _RATE / seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("clip", type=Path)
    parser.add_argument("--presets", nargs="+", default=["fast", "balanced"])
    asked = parser.parse_args()
    if not shutil.which("py-spy"):
        sys.exit("py-spy is not on the PATH: install it")
    clean = clips.load(asked.clip, colour=True)
    for preset in asked.presets:
        compile_kernels(preset)
    print(f"| Input | {' | '.join(asked.presets)} |\n" + "| --- " * (len(asked.presets) + 1) + "|")
    with tempfile.TemporaryDirectory() as name:
        sources = {
            "H.264": footage.film(Path(name, "in.mp4"), clean, (288, 540, 960)),
            "DICOM": footage.scan(Path(name, "in"), clean, (288, 512, 512), "--format", "dicom"),
        }
        for label, source in sources.items():
            shares = (f"{held_share(source, preset):.0%}" for preset in asked.presets)
            print(f"| {label} | {' | '.join(shares)} |", flush=True)


if __name__ == "__main__":
    main()
