"""What a user can choose, checked as it comes in."""

import math
import os
import re
from collections.abc import Iterable
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, get_args

if TYPE_CHECKING:
    from clearstack.noise_model import NoiseModel

PresetName = Literal["fast", "balanced", "best"]
MethodName = Literal["bm3d", "completion"]
PRESET_NAMES = get_args(PresetName)
METHOD_NAMES = get_args(MethodName)
_UNITS = "kmgt"


@dataclass(frozen=True)
class Settings:
    """All that decides the pixels of a result."""

    preset: str = "balanced"
    sigma: float | None = None
    method: str | None = None  # takes the place of the preset
    strength: float = 1.0
    noise_model: "NoiseModel | None" = None
    deflicker: bool = False
    reference: int | None = None  # of a burst
    bits: int | None = None  # of a burst's result

    def __post_init__(self) -> None:
        if self.preset not in PRESET_NAMES:
            raise ValueError(f"there is no preset {self.preset!r}: use one of {', '.join(PRESET_NAMES)}")
        if self.sigma is not None and not 0 <= self.sigma < math.inf:
            raise ValueError(f"sigma is {self.sigma}: give 0 or more, in the data's units, or leave it out")
        if self.method not in (None, *METHOD_NAMES):
            raise ValueError(f"there is no method {self.method!r}: use one of {', '.join(METHOD_NAMES)}")
        if not (self.strength == 0 or 1e-3 <= self.strength <= 1e3):
            raise ValueError(
                f"strength is {self.strength}: give a factor on the noise level, such as 0.7 or 1.5"
            )
        if self.bits not in (None, 8, 16):
            raise ValueError(f"bits is {self.bits}: give 8 or 16")
        if self.sigma is not None and self.noise_model is not None:
            raise ValueError("a sigma and a noise model each describe the noise: give only one")


@dataclass(frozen=True)
class Tls:
    ca: Path
    cert: Path
    key: Path


@dataclass(frozen=True)
class Resources:
    """Where a run works, and with how much."""

    workers: int | None = None
    memory: int | None = None
    scheduler: str | None = None
    scratch: Path | None = None
    tls: Tls | None = None

    def __post_init__(self) -> None:
        if self.workers is not None and self.workers < 1:
            raise ValueError(f"workers is {self.workers}: give 1 or more")
        if self.workers is not None and self.scheduler is not None:
            raise ValueError("--workers sizes a local cluster, and --scheduler names another: give only one")

    @property
    def cores(self) -> int:
        return self.workers or (
            len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        )

    @property
    def budget(self) -> int:
        """In bytes. By default half of what the machine, or its container, has."""
        if self.memory is not None:
            return self.memory
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
        for limit in (Path("/sys/fs/cgroup/memory.max"), Path("/sys/fs/cgroup/memory/memory.limit_in_bytes")):
            if limit.exists() and (text := limit.read_text().strip()).isdigit():
                total = min(total, int(text))
        return max(total // 2, min(total, 1 << 30))


def checked_spacing(steps: Iterable[Any]) -> tuple[float, float, float]:
    try:
        z, y, x = map(float, steps)
    except (TypeError, ValueError):
        z = y = x = 0
    if not all(0 < step < math.inf for step in (z, y, x)):
        raise ValueError("the spacing needs three positive numbers, for z, y and x, such as 2.5,0.7,0.7")
    return z, y, x


def parse_rate(text: str) -> Fraction:
    try:
        rate = Fraction(text).limit_denominator(1001)
    except (ValueError, ZeroDivisionError):
        rate = Fraction(0)
    if not 0 < rate <= 1000:
        raise ValueError(f"fps {text} is not a frame rate: write it like 24 or 30000/1001, up to 1000")
    return rate


def parse_size(text: str) -> int:
    """Bytes, from such as 2GiB, 512 MB or 4G. A bare letter is binary, as in SLURM."""
    found = re.fullmatch(r"\s*(\d+\.?\d*|\.\d+)\s*(?:([kmgt])(i?b|i)?|b)?\s*", text.lower())
    if not found:
        raise ValueError(f"{text!r} is not a size: write it like 2GiB or 800MB")
    number, letter, ending = found.groups()
    base: int = 1000 if ending == "b" else 1024
    return int(float(number) * base ** (_UNITS.index(letter) + 1 if letter else 0))


def format_size(size: float) -> str:
    return f"{size / 2**30:.1f}GiB" if size >= 10 * 2**30 else f"{math.ceil(size / 2**20)}MiB"
