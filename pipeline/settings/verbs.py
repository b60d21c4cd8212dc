"""What a user can choose, checked as it comes in."""

import math
import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields, replace
from fractions import Fraction
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, get_args

if TYPE_CHECKING:
    from clearstack.settings.angles import Angles
    from clearstack.settings.dictionary import Dictionary
    from clearstack.settings.noise_model import NoiseModel
    from clearstack.settings.psf import Psf

PresetName = Literal["fast", "balanced", "best"]
PRESET_NAMES = get_args(PresetName)
# The first is the default, but denoise has its presets.
METHOD_NAMES = {
    "denoise": ("bm3d", "completion", "gne", "cawf", "nlm", "nlm-invariant"),
    "deblur": ("idd", "cawf", "sparse", "nltv", "nlh1"),
    "upscale": ("bm3d", "scobep-sr", "scobep-nlm", "nlm-invariant"),
    "fuse": (),
    "reconstruct": ("nltv", "nlh1", "fbp"),
}
DepthBits = Literal[8, 10, 12, 16, 32]
DEPTHS = get_args(DepthBits)
REPAIR_NAMES = ("auto", "none", "impulses")  # the first two stand alone
_ALWAYS_RECORDED = ("preset", "sigma", "method", "strength", "noise_model", "deflicker", "reference", "bits")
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
    bits: int | None = None  # of the result; by default as the input
    verb: str = "denoise"
    psf: "Psf | None" = None
    noise: str = "gaussian"
    factor: int = 1
    other_psfs: "tuple[Psf, ...]" = ()
    dictionary: "Dictionary | None" = None
    matcher: str = "rood"
    angles: "Angles | None" = None
    center: float | None = None
    repair: tuple[str, ...] = ("auto",)
    chroma_strength: float | None = None  # by default as the strength

    def __post_init__(self) -> None:
        if self.preset not in PRESET_NAMES:
            raise ValueError(f"there is no preset {self.preset!r}: use one of {', '.join(PRESET_NAMES)}")
        if self.sigma is not None and not 0 <= self.sigma < math.inf:
            raise ValueError(f"sigma is {self.sigma}: give 0 or more, in the data's units, or leave it out")
        self._check_method()
        for name, factor in (("strength", self.strength), ("chroma strength", self.chroma_strength)):
            if factor and not 1e-3 <= factor <= 1e3:
                raise ValueError(f"{name} is {factor}: give a factor on the noise level, such as 0.7 or 1.5")
        object.__setattr__(self, "repair", checked_repairs(self.repair))
        self._check_bits()
        if self.sigma is not None and self.noise_model is not None:
            raise ValueError("a sigma and a noise model each describe the noise: give only one")
        if self.verb == "upscale" and self.factor not in (2, 3, 4):
            raise ValueError(f"the factor is {self.factor}: give 2, 3 or 4")
        if self.noise not in ("gaussian", "poisson"):
            raise ValueError(f"there is no noise {self.noise!r}: use gaussian or poisson")
        if self.noise == "poisson" and self.method != "idd":
            raise ValueError(f"{self.method} is for Gaussian noise: use the method idd for Poisson noise")
        if self.noise == "poisson" and self.sigma is not None:
            raise ValueError("Poisson noise has no one sigma, and its level is measured: leave out the sigma")

    def _check_bits(self) -> None:
        if self.bits is None:
            return
        if self.bits not in DEPTHS:
            raise ValueError(f"bits is {self.bits!r}: give 8, 10, 12 or 16, or 32 for floats")
        object.__setattr__(self, "bits", int(self.bits))
        if self.verb == "reconstruct" and self.bits != 32:
            raise ValueError(
                f"bits is {self.bits}, but reconstructed slices are floats with no full scale: "
                "give 32, or leave it out"
            )

    def _check_method(self) -> None:
        known = METHOD_NAMES[self.verb]
        if self.method is None and self.verb not in ("denoise", "fuse"):
            object.__setattr__(self, "method", known[0])
        if self.matcher not in ("rood", "scobep"):
            raise ValueError(f"there is no matcher {self.matcher!r}: use rood or scobep")
        if self.matcher != "rood" and self.method != "completion":
            raise ValueError("the matcher is that of the method completion: use that, or leave it out")
        if self.method not in (None, *known):
            homes = " and ".join(verb for verb, names in METHOD_NAMES.items() if self.method in names)
            cause = (
                f"{self.method} is a method of {homes}" if homes else f"there is no method {self.method!r}"
            )
            raise ValueError(f"{cause}: to {self.verb}, use one of {', '.join(known)}")

    @staticmethod
    def from_options(verb: str, options: Mapping[str, Any]) -> "Settings":
        """From those of a command, a step or a function. It reads the files that they name."""
        from clearstack.settings.noise_model import NoiseModel

        given: dict[str, Any] = {
            f.name: options[f.name] for f in fields(Settings) if options.get(f.name) is not None
        }
        numbers = "sigma", "strength", "chroma_strength", "center"
        given |= {name: float(given[name]) for name in numbers if name in given}
        if given.get("factor") in (2, 3, 4):
            given["factor"] = int(given["factor"])
        if not isinstance(given.get("noise_model"), NoiseModel | None):
            given["noise_model"] = NoiseModel.load(given["noise_model"])
        if verb == "deblur" or "psf" in given:
            from clearstack.settings.psf import as_psfs

            given["psf"], *others = as_psfs(given.get("psf"), given.get("method") == "sparse")
            given["other_psfs"] = tuple(others)
        if verb == "reconstruct":
            from clearstack.settings.angles import as_angles

            given["angles"] = as_angles(given.get("angles"))
        given["deflicker"] = bool(given.get("deflicker"))
        return Settings(**given, verb=verb)._with_examples(options)

    def _with_examples(self, options: Mapping[str, Any]) -> "Settings":
        examples, saved = options.get("examples"), options.get("save_dictionary")
        if self.method != "sparse":
            if examples is not None or saved or options.get("train"):
                raise ValueError(
                    "examples and their dictionary are for the method sparse: use that, or leave them out"
                )
            return self
        if examples is None:
            raise ValueError("the method sparse needs examples: give sharp pictures of the same kind")
        from clearstack.settings.dictionary import as_dictionary
        from clearstack.storage.places.dictionaries import save_dictionary

        dictionary = as_dictionary(examples, self.psfs, bool(options.get("train")))
        if saved:
            save_dictionary(Path(saved), dictionary.atoms, bool(options.get("overwrite")))
        return replace(self, dictionary=dictionary)

    @property
    def psfs(self) -> "tuple[Psf, ...]":
        return (self.psf, *self.other_psfs) if self.psf else ()

    @property
    def impulse_repair(self) -> Literal["auto", "none", "impulses"]:
        return "impulses" if "impulses" in self.repair else "auto" if "auto" in self.repair else "none"

    def to_document(self) -> dict[str, Any]:
        """Most settings stand only where they are given, so that a new one leaves the receipts valid."""
        given = {field.name: getattr(self, field.name) for field in fields(self)}
        given = {k: v for k, v in given.items() if k in _ALWAYS_RECORDED or v != getattr(Settings, k)}
        if self.verb == "fuse":  # whose first receipts name no verb
            del given["verb"]
        given = {k: " ".join(map(str, v)) if isinstance(v, tuple) else v for k, v in given.items()}
        plain = {k: v if isinstance(v, int | float | None) else str(v) for k, v in given.items()}
        if not self.noise_model:
            return plain | {"noise_model": None}
        from clearstack.settings.noise_model import to_setting

        return plain | {"noise_model": to_setting(self.noise_model)}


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


def checked_repairs(given: Any) -> tuple[str, ...]:
    """From a list of names, or a string of them between commas. Each stands once, in a fixed order."""
    words = given.split(",") if isinstance(given, str) else given if isinstance(given, Iterable) else [given]
    names = [str(word).strip() for word in words]
    choices = f"use auto, none, or any of {', '.join(REPAIR_NAMES[2:])}"
    if not any(names):
        raise ValueError(f"no repair is named: {choices}")
    for name in names:
        if name not in REPAIR_NAMES:
            raise ValueError(f"there is no repair {name!r}: {choices}")
        if name in REPAIR_NAMES[:2] and len(set(names)) > 1:
            raise ValueError(f"the repair {name} cannot be combined with others: give it alone")
    return tuple(name for name in REPAIR_NAMES if name in names)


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
