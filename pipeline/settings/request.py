"""A request: one input, the steps to take it through, and the outputs. Every run on files starts as one."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from fractions import Fraction
from pathlib import Path
from typing import Annotated, Any

from clearstack.settings.options import Option, Options, within
from clearstack.settings.verbs import Denoise, Settings
from clearstack.storage.formats.table import FOLDER_FORMATS
from clearstack.storage.model.choices import KINDS, Encoding, Region, Spacing, parse_region
from clearstack.storage.places.paths import located, split_dataset


def existing(given: Path | str) -> Path:
    if not split_dataset(path := located(given))[0].exists():
        raise ValueError(f"{path} does not exist: check the name")
    return path


def checked_spacing(steps: Any) -> Spacing:
    """From three numbers, or from text that has them between commas."""
    try:
        z, y, x = map(float, steps.replace("x", ",").split(",") if isinstance(steps, str) else steps)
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


_MASK = Option("A picture or clip that is white where pixels are missing.", "FILE", Path, existing)
_ERROR_MAP = Option("With cawf: also write each pixel's predicted error.", "FILE", Path, located, output=True)
_KIND = Option("What the input is, where the file does not say.", choices=KINDS)
_SERIES = Option("Which of several series to read: its number or UID.", "N", bare=True)
_SPACING = Option(
    "The voxel size in mm, where the file does not say.", "Z,Y,X", str, checked_spacing, commas=True
)
_ON_DAMAGE = Option(
    "At a damaged packet of a video: stop, or conceal it and go on.", choices=("stop", "conceal")
)
_REGION = Option("Only these frames, rows and columns, as a trial.", "T0:T1,Y0:Y1,X0:X1", check=parse_region)
_FORMAT = Option("For a folder OUT. By default as the input.", choices=FOLDER_FORMATS)
_CODEC = Option("h264, hevc, vp9, av1, prores, dnxhr or ffv1. By default nothing visible is lost.", "NAME")
_quality = within("crf", lambda crf: crf >= 0, "0 or more")
_CRF = Option("The codec's quality; lower is better. By default 12.", "N", float, _quality)
_FPS = Option("For an input with no timing, as 24 or 30000/1001.", "RATE", check=parse_rate, bare=True)
_REPORT = Option("Also write a page that shows what was done.", "FILE.html", Path, located, output=True)


@dataclass(frozen=True, kw_only=True)
class Step(Options):
    """One verb's settings, with the files that only this step reads or writes."""

    settings: Settings
    mask: Annotated[Path | None, _MASK] = None
    error_map: Annotated[Path | None, _ERROR_MAP] = None
    reads: tuple[Path, ...] = ()  # all files that its options name: a mask, a PSF, examples and the like
    saves: tuple[Path, ...] = ()  # the files that its settings write


@dataclass(frozen=True, kw_only=True)
class Reading(Options):
    """An input, and what the user says of it."""

    source: Path
    kind: Annotated[str | None, _KIND] = None
    series: Annotated[str | None, _SERIES] = None
    spacing: Annotated[Spacing | None, _SPACING] = None
    on_damage: Annotated[str, _ON_DAMAGE] = "stop"

    @property
    def conceals(self) -> bool:
        return self.on_damage == "conceal"


@dataclass(frozen=True, kw_only=True)
class Request(Reading):
    """Each step takes the result of the one before. With no steps, the input is only converted."""

    target: Path
    steps: tuple[Step, ...] = ()
    more_shots: tuple[Path, ...] = ()  # of a burst, if the source does not name them all
    region: Annotated[Region | None, _REGION] = None
    format: Annotated[str | None, _FORMAT] = None
    codec: Annotated[str | None, _CODEC] = None
    crf: Annotated[float | None, _CRF] = None
    fps: Annotated[Fraction | None, _FPS] = None
    report: Annotated[Path | None, _REPORT] = None
    overwrite: Annotated[bool, Option("Replace OUT if it exists.", written=bool)] = False

    @property
    def encoding(self) -> Encoding:
        return Encoding(self.codec, self.crf, self.fps, self.format)

    @property
    def reads_burst(self) -> bool:
        return any(step.settings.reads_burst for step in self.steps[:1])

    @property
    def reads_scan(self) -> bool:
        return any(step.settings.reads_scan for step in self.steps)

    @property
    def error_map(self) -> Path | None:
        """Only the last step can write one."""
        return self.steps[-1].error_map if self.steps else None

    @property
    def outputs(self) -> list[Path]:
        """All that it writes, the result first."""
        saved = (path for step in self.steps for path in step.saves)
        return list(filter(None, (self.target, self.error_map, self.report, *saved)))


_DEFLICKER = Step(settings=Denoise(preset="fast", strength=0, deflicker=True))
READY_STEPS = {"deflicker": _DEFLICKER}  # that a job file can name, and that have no options


def joined(steps: Iterable[Step]) -> tuple[Step, ...]:
    """A deflicker right before a denoising becomes its option, which spares a store between them."""
    result: list[Step] = []
    for step in steps:
        if result and result[-1] is _DEFLICKER is not step and isinstance(step.settings, Denoise):
            result[-1] = replace(step, settings=replace(step.settings, deflicker=True))
        else:
            result.append(step)
    return tuple(result)
