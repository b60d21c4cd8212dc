"""One input and its output, and the account of making it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from clearstack.storage import formats
from clearstack.storage.clip import Clip, Encoding
from clearstack.storage.layout import Spacing
from clearstack.storage.paths import located, split_dataset
from clearstack.storage.targets import check_target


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

    def __post_init__(self) -> None:
        for name in ("source", "target"):
            object.__setattr__(self, name, located(getattr(self, name)))

    def for_errors(self) -> "Job":
        assert self.error_map
        job = replace(self, target=self.error_map, encoding=Encoding(), error_map=None)
        first, second = (f"{split_dataset(target)[0].resolve()}/" for target in (self.target, job.target))
        if first.startswith(second) or second.startswith(first):
            raise ValueError(f"the error map and the result would share {job.target}: give each its own name")
        return job

    def read(self) -> Clip:
        clip = (
            formats.open_burst(self.shots)
            if self.shots
            else formats.open_clip(self.source, self.kind, self.series, self.spacing)
        )
        clip.layout.require_numbers()
        return clip

    def open(self) -> Clip:
        """The input, if the output may be written."""
        clip = self.read()
        for source in (*(clip.files if self.shots and clip.names else ()), self.source, self.mask):
            if source:
                check_target(source, self.target, self.overwrite)
        return clip

    def described(self, clip: Clip) -> Clip:
        """With what the stores between the steps of a chain do not hold."""
        if not (first := self.origin) or first.layout.length != clip.layout.length:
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
