"""One input and its output, and the account of making it."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

from clearstack.storage.formats import reading
from clearstack.storage.model.choices import Encoding
from clearstack.storage.model.clip import Clip
from clearstack.storage.model.layout import Spacing
from clearstack.storage.model.masks import check_mask
from clearstack.storage.model.regions import Region, box_of, cropped
from clearstack.storage.outputs.targets import check_target
from clearstack.storage.places.paths import is_remote, located, split_dataset


@dataclass(frozen=True)
class Job:
    source: Path
    target: Path
    kind: str | None = None
    overwrite: bool = False
    encoding: Encoding = field(default_factory=Encoding)
    mask: Path | None = None
    series: str | None = None
    spacing: Spacing | None = None
    shots: Sequence[Path] = ()  # for a burst: all that names its shots, of which `source` is the first
    origin: Clip | None = None  # of a chain of steps: its sound, header and tags go to the last output
    error_map: Path | None = None
    region: Region | None = None
    report: Path | None = None

    def __post_init__(self) -> None:
        for name in ("source", "target"):
            object.__setattr__(self, name, located(getattr(self, name)))

    def for_errors(self) -> "Job":
        assert self.error_map
        job = replace(self, target=self.error_map, encoding=Encoding(), error_map=None, report=None)
        first, second = (f"{split_dataset(target)[0].resolve()}/" for target in (self.target, job.target))
        if first.startswith(second) or second.startswith(first):
            raise ValueError(f"the error map and the result would share {job.target}: give each its own name")
        return job

    def read(self) -> Clip:
        return self._part_of(self.read_whole())

    def _part_of(self, clip: Clip) -> Clip:
        return cropped(clip, box_of(self.region, clip.layout)) if self.region else clip

    def read_mask(self) -> Clip | None:
        """It is given for the whole input."""
        mask = reading.open_clip(self.mask) if self.mask else None
        if not mask or not self.region:
            return mask
        check_mask(layout := self.read_whole().layout, replace(mask.layout, length=1))
        frames, *plane = box_of(self.region, layout)
        return cropped(mask, (frames if mask.layout.length > 1 else slice(0, 1), plane[0], plane[1]))

    def read_whole(self) -> Clip:
        clip = (
            reading.open_burst(self.shots)
            if self.shots
            else reading.open_clip(self.source, self.kind, self.series, self.spacing)
        )
        clip.layout.require_numbers()
        return clip

    def open(self) -> Clip:
        """The input, if the output may be written."""
        clip = self.read_whole()
        for source in (*(clip.files if self.shots and clip.names else ()), self.source, self.mask):
            if source:
                check_target(source, self.target, self.overwrite)
        if self.report:
            if self.report.suffix.lower() not in (".html", ".htm") or is_remote(located(self.report)):
                raise ValueError(
                    f"the report {self.report} is a page on this machine: give a name that ends in .html"
                )
            if self.target.resolve() in self.report.resolve().parents:
                raise ValueError(f"the report would lie in the output {self.target}: give a name outside it")
            check_target(self.source, self.report, self.overwrite)
        return self._part_of(clip)

    def described(self, clip: Clip) -> Clip:
        """With what the stores between the steps of a chain do not hold."""
        if not (first := self.origin):
            return clip
        clip = replace(clip, stored_bits=first.stored_bits, gain=first.gain)
        if first.layout.length != clip.layout.length:
            return clip
        return replace(
            clip,
            container=first.container,
            names=first.names,
            header=first.header,
            photo=first.photo,
            files=first.files,
        )


@dataclass(frozen=True)
class Summary:
    output: str
    kind: str
    frames: int
    height: int
    width: int
    seconds: float
    tiles: int = 0
    tiles_reused: int = 0
    sigma: list[float] | None = None  # of each channel, in a typical frame
    reference: str | None = None  # of a burst
    left_out: dict[str, str] = field(default_factory=dict)  # shots, and why
    repairs: list[str] = field(default_factory=list)  # each kind, with its amount
    notes: list[str] = field(default_factory=list)
    record: dict[str, Any] = field(default_factory=dict)  # as the output holds it

    def to_document(self) -> dict[str, Any]:
        return {key: value for key, value in asdict(self).items() if key != "record"}
