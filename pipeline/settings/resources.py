"""Where a run works, and with how much."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from clearstack.settings.options import Option, Options, within
from clearstack.settings.quotas import usable_cores, usable_memory
from clearstack.settings.request import existing

WORKER_SECONDS = 600  # for which a run waits if its cluster has no worker
_UNITS = "kmgt"


def parse_size(text: object) -> int:
    """Bytes, from such as 2GiB, 512 MB or 4G. A bare letter is binary, as in SLURM."""
    found = re.fullmatch(r"\s*(\d+\.?\d*|\.\d+)\s*(?:([kmgt])(i?b|i)?|b)?\s*", str(text).lower())
    if not found:
        raise ValueError(f"{text!r} is not a size: write it like 2GiB or 800MB")
    number, letter, ending = found.groups()
    base: int = 1000 if ending == "b" else 1024
    return int(float(number) * base ** (_UNITS.index(letter) + 1 if letter else 0))


def format_size(size: float) -> str:
    return f"{size / 2**30:.1f}GiB" if size >= 10 * 2**30 else f"{math.ceil(size / 2**20)}MiB"


def _size(purpose: str) -> Option:
    return Option(purpose, "SIZE", check=parse_size, bare=True)


def _count(name: str) -> Callable[[Any], Any]:
    return within(name, lambda count: count >= 1, "1 or more", int)


def _matching(pattern: str, advice: str) -> Callable[[Any], Any]:
    return within("it", lambda text: bool(re.fullmatch(pattern, text)), advice, str)


_word = _matching(r"[\w.,:@/+-]+", "one word, of letters, digits and .,:@/+-")  # it goes into a batch script
_clock = _matching(r"\d+:[0-5]\d:[0-5]\d", "hours, minutes and seconds, such as 01:30:00")
_seconds = within("the timeout", lambda seconds: seconds > 0, "more than 0 seconds")
_directive = _matching(r"-.+", "one line that starts with a dash, such as --qos=long")


def _directives(lines: Sequence[str]) -> tuple[str, ...]:
    return tuple(_directive(line.removeprefix("#SBATCH").strip()) for line in lines)


@dataclass(frozen=True, kw_only=True)
class Tls(Options):
    """The files that encrypt a cluster's connections."""

    ca: Annotated[Path, Option("The authority's certificate.", "FILE", Path, existing)]
    cert: Annotated[Path, Option("This side's certificate.", "FILE", Path, existing)]
    key: Annotated[Path, Option("Its private key.", "FILE", Path, existing)]


@dataclass(frozen=True, kw_only=True)
class Slurm(Options):
    """The SLURM jobs that serve as workers."""

    jobs: Annotated[int, Option("How many to keep in the queue.", "N", int, _count("jobs"))]
    cores: Annotated[int, Option("The cores of each.", "N", int, _count("cores"))] = 1
    memory: Annotated[int, _size("The memory of each.")] = 4 << 30
    walltime: Annotated[str, Option("The time limit of each.", check=_clock)] = "01:00:00"
    queue: Annotated[str | None, Option("The partition.", check=_word)] = None
    account: Annotated[str | None, Option("The account to charge.", check=_word)] = None
    host: Annotated[str, Option("Where the scheduler listens.", check=_word)] = "127.0.0.1"
    directives: Annotated[Sequence[str], Option("More options for sbatch.", "", list[str], _directives)] = ()
    prologue: Annotated[Sequence[str], Option("Shell lines to run first.", "", list[str], tuple)] = ()
    logs: Path = Path("logs")  # the folder for their output


@dataclass(frozen=True, kw_only=True)
class Resources(Options):
    """The cores, memory and disk of a run, or the cluster that has them."""

    workers: Annotated[
        int | None, Option("The cores to use. By default all.", "N", int, _count("workers"))
    ] = None
    memory: Annotated[
        int | None, _size("The budget of the whole run, as 2GiB. By default half the machine's.")
    ] = None
    scheduler: Annotated[str | None, Option("Run on this dask cluster.", "ADDRESS")] = None
    scratch: Annotated[
        Path | None, Option("For working copies. By default beside OUT.", "FOLDER", Path, Path)
    ] = None
    worker_timeout: Annotated[
        float | None,
        Option("Stop if a cluster has no worker for so long. By default 600.", "SECONDS", float, _seconds),
    ] = None
    dashboard: Annotated[bool, Option("Serve dask's dashboard, on loopback.", written=bool)] = False
    log: Annotated[Path | None, Option("Append what happens, as lines of JSON.", "FILE", Path, Path)] = None
    client: Any = None  # of dask, which the caller has connected
    tls: Tls | None = None
    slurm: Slurm | None = None

    def __post_init__(self) -> None:
        places = "workers", "scheduler", "slurm", "client"
        if len(chosen := [name for name in places if getattr(self, name)]) > 1:
            raise ValueError(f"{' and '.join(chosen)} each say where to run: give only one")
        if self.client and getattr(self.client, "asynchronous", True):
            raise ValueError("client must be a distributed.Client that is not asynchronous")
        if self.tls and not (self.scheduler or self.slurm):
            raise ValueError("tls is for a scheduler or for SLURM: add one, or leave it out")

    @property
    def cores(self) -> int:
        if self.slurm:
            return self.slurm.jobs * self.slurm.cores
        return self.workers or usable_cores()

    @property
    def budget(self) -> int:
        """In bytes. By default half of what the machine, or its container, has."""
        if self.memory is not None:
            return self.memory
        total = usable_memory()
        return max(total // 2, min(total, 1 << 30))
