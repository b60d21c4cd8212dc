"""A seeded campaign of faults over each kind of output. No trial may end in a wrong one.

A trial stops a run at a random moment of its work, lets one mishap strike, and lets it go on. The run must
give the bytes of an undisturbed one, or fail with one line and leave the earlier output as it was.
Then the same command is repeated until it succeeds, and must give those bytes.
"""

import argparse
import itertools
import json
import logging
import os
import random
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import psutil
import s3fs
from moto.server import ThreadedMotoServer

import clips
from mishaps import MISHAPS, OF_VIDEO, Mishap, Scene, changed_input, own_disk
from processes import clearstack

RIGHT, KILLED, ERROR, WRONG = VERDICTS = (
    "right at once",
    "right after a kill",
    "clear error, then right",
    "wrong",
)
_REPEATS = 3  # the first may only find a damaged working copy, and delete it
_WORKING, _RESTORING = "**/*.clearstack-[ps]*", "**/surveys"  # what shows how far a run has come
_PATIENCE = 300  # seconds


class Kind(NamedTuple):
    source: str
    output: str
    options: tuple[str, ...] = ()
    job: bool = False


KINDS = (
    Kind("in.mp4", "out.mkv"),
    Kind("in.mp4", "out.mp4"),
    Kind("in.npy", "out.zarr"),
    Kind("in.tif", "s3://campaign/out.zarr"),
    Kind("in.npy", "out.npy"),
    Kind("in.mp4", "out.tif"),
    Kind("in", "out.nii.gz"),
    Kind("in.tif", "out.h5:/clean"),
    Kind("in", "out"),
    Kind("in.npy", "out", ("--format", "dicom")),
    Kind("in.mp4", "out.mkv", job=True),
    Kind("in.h5", "out.nii"),
    Kind("in.mp4", "s3://campaign/out.mkv"),
)
_VIDEOS = [kind for kind in KINDS if kind.output.endswith((".mkv", ".mp4"))]
_JOB = """inputs = "{source}"
output = "{output}"
steps = [{{do = "denoise"}}, {{do = "deflicker"}}]
[cluster]
{cluster}
"""


class WrongError(Exception):
    """A trial has ended as none may."""


class Command(NamedTuple):
    """One kind of run, with its output and any scratch on a disk of its own."""

    kind: Kind
    source: Path
    disk: Path
    scratch: bool

    @property
    def output(self) -> str:
        if self.kind.output.startswith("s3:"):
            return self.kind.output.replace("out", f"{self.disk.parent.name}/{self.disk.name}")
        return str(self.disk / self.kind.output)

    def start(self, scheduler: str | None = None) -> psutil.Popen:
        cluster: dict[str, Any] = {"scheduler": scheduler} if scheduler else {"workers": 1}
        if self.scratch or self.output.startswith("s3:"):
            cluster["scratch"] = str(self.disk / "scratch")
        words = ["denoise", str(self.source), self.output, "--overwrite", *self.kind.options]
        words += [f"--{key}={value}" for key, value in cluster.items()]
        if self.kind.job:
            keys = "\n".join(f"{key} = {json.dumps(value)}" for key, value in cluster.items())
            words = ["run", str(job := self.disk.with_suffix(".toml"))]
            job.write_text(_JOB.format(source=self.source, output=self.output, cluster=keys))
        command = [sys.executable, "-m", "clearstack", *words, "--quiet"]
        return psutil.Popen(command, stderr=subprocess.PIPE, text=True)

    def wait_for(self, sign: str, process: psutil.Popen) -> None:
        while process.poll() is None:
            with suppress(FileNotFoundError):  # the run deletes folders as they are searched
                if any(self.disk.glob(sign)):
                    return
            time.sleep(0.005)

    def content(self) -> dict[str, bytes]:
        if self.output.startswith("s3:"):
            files = s3fs.S3FileSystem(use_listings_cache=False)
            return {key.partition(".zarr")[2]: files.cat_file(key) for key in files.find(self.output)}
        place = Path(self.output.partition(":")[0])
        return {
            str(file.relative_to(place)): file.read_bytes()
            for file in (place, *place.rglob("*"))
            if file.is_file()
        }


def undisturbed(kind: Kind, source: Path) -> tuple[dict[str, bytes], dict[str, float]]:
    """The right bytes, and the seconds from each sign of progress to the end."""
    with tempfile.TemporaryDirectory() as name:
        (disk := Path(name, "disk")).mkdir()
        command, seen = Command(kind, source, disk, scratch=False), {}
        process = command.start()
        for sign in (_WORKING, _RESTORING)[
            : 1 if kind.output.startswith("s3:") and kind.output.endswith(".zarr") else 2
        ]:
            command.wait_for(sign, process)
            seen[sign] = time.monotonic()
        if (errors := process.communicate()[1]) or process.returncode:
            raise WrongError(f"an undisturbed run failed: {errors}")
        return command.content(), {sign: time.monotonic() - then for sign, then in seen.items()}


def disturbed(command: Command, mishap: Mishap, sign: str, delay: float) -> tuple[int, str] | None:
    """The exit code and the errors. None if the mishap came too late, or found nothing to hit."""
    command.wait_for(sign, process := command.start(mishap.scheduler))
    time.sleep(delay)
    struck = False
    if process.poll() is None:
        process.suspend()
        while process.status() not in (psutil.STATUS_STOPPED, psutil.STATUS_ZOMBIE):
            time.sleep(0.001)
        struck = any(command.disk.glob(_WORKING)) and mishap.strike(process)
        process.resume()
    try:
        errors = process.communicate(timeout=_PATIENCE)[1]
    except subprocess.TimeoutExpired as error:
        process.kill()
        raise WrongError("it hangs") from error
    return (process.returncode, errors) if struck else None


def check_failure(code: int, errors: str) -> str:
    if code == -signal.SIGKILL:
        return KILLED
    if code != 1 or not errors.startswith("clearstack: ") or errors.count("\n") != 1:
        raise WrongError(f"it ended with {code}, and no clear error: {errors[-600:]}")
    return ERROR


def trial(
    kind: Kind, happening: Callable[..., Any], inputs: Path, known: dict[Kind, Any], rng: random.Random
) -> tuple[str, str] | None:
    """The verdict and the run's error, or None if the mishap missed."""
    with tempfile.TemporaryDirectory() as name, own_disk(Path(name, "disk")) as disk:
        source, (right, seconds) = inputs / kind.source, known[kind]
        if happening is changed_input:
            source = (shutil.copytree if source.is_dir() else shutil.copyfile)(
                source, Path(name, kind.source)
            )
            right, seconds = undisturbed(kind, source)
        command, other = Command(kind, source, disk, rng.random() < 0.5), inputs / "other" / kind.source
        if not kind.job and ":/clean" not in kind.output and rng.random() < 0.5:
            clearstack("convert", other, command.output, *kind.options)
        earlier = command.content()
        sign = rng.choice([*seconds, *list(seconds)[-1:]])  # much of a short run is its start
        with happening(Scene(disk, source, other, rng)) as mishap:
            moment = (mishap.sign, 0) if mishap.sign else (sign, rng.uniform(0, seconds[sign]))
            if not (ending := disturbed(command, mishap, *moment)):
                return None
        verdict = check_failure(*ending) if ending[0] else RIGHT
        found = command.content()
        if kind.job and happening is changed_input and found == earlier:
            verdict = ERROR  # a job leaves such an input for its next run, and ends with 0
        if found != right and (verdict == RIGHT or (found != earlier and not is_unfinished(found))):
            raise WrongError(f"it ended with {ending[0]}, and left a wrong output")
        if happening is changed_input:
            right, _ = undisturbed(kind, source)
        if found != right:
            repeat(command, right)
        return verdict, ending[1].strip()


def is_unfinished(content: dict[str, bytes]) -> bool:
    """On S3 an output is copied to its name, and bears a mark until it is whole."""
    return "/.clearstack-publishing" in content


def repeat(command: Command, right: dict[str, bytes]) -> None:
    for _ in range(_REPEATS):
        errors = (process := command.start()).communicate()[1]
        if not process.returncode:
            if command.content() != right:
                raise WrongError("the repeated command gave a wrong output")
            return
        check_failure(process.returncode, errors)
    raise WrongError(f"the repeated command goes on failing: {errors}")


def make_inputs(folder: Path, seed: int) -> None:
    """Drifting waves, long enough for several slabs of tiles and parts of a video."""
    folder.mkdir()
    t, y, x = np.ogrid[:420, :64, :96]
    waves = 128 + 50 * np.sin((x + t) / (7 + seed)) * np.cos(y / 5)
    np.save(folder / "in.npy", clips.with_noise(waves.astype(np.float32), 15, np.uint8))
    for name in ("in.mp4", "in.tif", "in.h5", "in"):
        clearstack("convert", folder / "in.npy", folder / name)


@contextmanager
def bucket() -> Iterator[None]:
    """Moto on loopback, for this process and those that it starts."""
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    (server := ThreadedMotoServer("127.0.0.1", 0, verbose=False)).start()
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        del os.environ[name]
    settings = {"ACCESS_KEY_ID": "dummy", "SECRET_ACCESS_KEY": "dummy", "EC2_METADATA_DISABLED": "true"}
    settings |= {
        "ENDPOINT_URL": f"http://127.0.0.1:{server.get_host_and_port()[1]}",
        "CONFIG_FILE": os.devnull,
    }
    os.environ.update({f"AWS_{name}": value for name, value in settings.items()}, NO_PROXY="127.0.0.1")
    s3fs.S3FileSystem().mkdir("campaign")
    yield
    server.stop()


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=200)
    parser.add_argument("--first", type=int, default=0, help="the number of the first trial")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--together", type=int, default=2, help="how many trials run at a time")
    asked = parser.parse_args()

    def numbered(number: int) -> tuple[str, str]:
        """The counts of kinds and of mishaps have no common factor, so every pair has its turn."""
        happening = MISHAPS[number % len(MISHAPS)]
        kinds = _VIDEOS if happening in OF_VIDEO else KINDS
        kind = kinds[number // len(MISHAPS) % len(kinds) if happening in OF_VIDEO else number % len(kinds)]
        rngs = (random.Random(f"{asked.seed} {number} {attempt}") for attempt in itertools.count())
        try:
            verdict, told = next(filter(None, (trial(kind, happening, inputs, known, rng) for rng in rngs)))
        except WrongError as error:
            verdict, told = WRONG, str(error)
        print(f"{number} {happening.__name__}, {kind.source} to {kind.output}: {verdict}. {told}", flush=True)
        return happening.__name__.replace("_", " "), verdict

    with tempfile.TemporaryDirectory() as name, bucket(), ThreadPoolExecutor(asked.together) as pool:
        make_inputs(inputs := Path(name, "inputs"), 0)
        make_inputs(inputs / "other", 1)
        clearstack("denoise", inputs / "in.mp4", Path(name, "compiled.npy"))
        known = dict(
            zip(KINDS, pool.map(lambda kind: undisturbed(kind, inputs / kind.source), KINDS), strict=True)
        )
        counts = Counter(pool.map(numbered, range(asked.first, asked.first + asked.trials)))
    print(f"\n| Fault | {' | '.join(VERDICTS)} |")
    print("| --- " * (len(VERDICTS) + 1) + "|")
    for mishap in dict.fromkeys(mishap for mishap, _ in counts):
        print(f"| {mishap} | {' | '.join(str(counts[mishap, verdict]) for verdict in VERDICTS)} |")
    return any(verdict == WRONG for _, verdict in counts)


if __name__ == "__main__":
    sys.exit(main())
