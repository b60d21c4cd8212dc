"""Opening what a request reads, and checking that its outputs would destroy none of it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

from clearstack.settings.request import Request
from clearstack.storage.formats.reading import open_burst, open_clip
from clearstack.storage.model.choices import Encoding, Region
from clearstack.storage.model.clip import Clip
from clearstack.storage.model.errors import FileError
from clearstack.storage.model.layout import Layout
from clearstack.storage.model.masks import check_mask
from clearstack.storage.model.regions import box_of, cropped
from clearstack.storage.outputs.targets import check_target
from clearstack.storage.places.fingerprints import fingerprint
from clearstack.storage.places.paths import is_remote, split_dataset


class Output(NamedTuple):
    """A file that a step writes."""

    path: Path
    overwrite: bool
    encoding: Encoding = Encoding()

    @staticmethod
    def of(request: Request) -> "Output":
        return Output(request.target, request.overwrite, request.encoding)


@dataclass(frozen=True)
class Input:
    """An open clip that a step reads, and what tells whether it is still the same."""

    path: Path
    clip: Clip  # cropped to the region
    whole: Layout  # before that
    files: Sequence[Path]
    fingerprint: str  # of those files, when they were opened
    region: Region | None = None
    choices: tuple[Any, ...] = ()  # the other options that it was opened with
    made_by: dict[str, Any] = field(default_factory=dict)  # in a chain: the record of the step before

    @staticmethod
    def of(path: Path, whole: Clip, region: Region | None = None, choices: tuple[Any, ...] = ()) -> "Input":
        clip = cropped(whole, box_of(region, whole.layout)) if region else whole
        return Input(path, clip, whole.layout, clip.files, fingerprint(path, clip.files), region, choices)

    def check_unchanged(self) -> None:
        if fingerprint(self.path, self.files) != self.fingerprint:
            raise FileError(f"{self.path} changed during the run: run this again once it is complete")


def open_input(request: Request, *, writing: bool = True) -> Input:
    """Open the source. If the request is for `writing`, refuse the outputs that it may not write."""
    choices = request.kind, request.series, request.spacing
    burst = request.reads_burst
    clip = open_burst([request.source, *request.more_shots]) if burst else open_clip(request.source, *choices)
    clip.layout.require_numbers()
    if writing:
        _check_outputs(request, clip.files if burst and clip.names else ())
    return Input.of(request.source, clip, request.region, choices)


def _check_outputs(request: Request, shots: Sequence[Path]) -> None:
    target, error_map, report = request.target, request.error_map, request.report
    for source in (*shots, request.source, *(step.mask for step in request.steps if step.mask)):
        for output in filter(None, (target, error_map)):
            check_target(source, output, request.overwrite)
    if error_map:
        first, second = (f"{split_dataset(output)[0].resolve()}/" for output in (target, error_map))
        if first.startswith(second) or second.startswith(first):
            raise ValueError(f"the error map and the result would share {error_map}: give each its own name")
    if report:
        if report.suffix.lower() not in (".html", ".htm") or is_remote(report):
            raise ValueError(f"the report {report} is a page on this machine: give a name that ends in .html")
        if target.resolve() in report.resolve().parents:
            raise ValueError(f"the report would lie in the output {target}: give a name outside it")
        check_target(request.source, report, request.overwrite)


def open_mask(path: Path, source: Input) -> Input:
    """A mask is given for the whole input, and is cropped as that is."""
    mask = open_clip(path)
    check_mask(source.whole, replace(mask.layout, length=1))  # a video's length is known only once it is read
    if source.region:
        frames, rows, columns = box_of(source.region, source.whole)
        mask = cropped(mask, (frames if mask.layout.length > 1 else slice(0, 1), rows, columns))
    return Input.of(path, mask)


def open_between(path: Path, described: Clip) -> Input:
    """Open the store that a step of a chain left, with what a store cannot hold from its description."""
    stored = Input.of(path, open_clip(path))
    lost = "container", "names", "header", "photo", "files", "stored_bits", "gain"
    clip = replace(stored.clip, **{name: getattr(described, name) for name in lost})
    return replace(stored, clip=clip, made_by=clip.record)
