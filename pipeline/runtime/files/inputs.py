"""Opening what a request reads, and noticing if it changes during the run."""

import secrets
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from clearstack.runtime.executors.pool import Lane
from clearstack.settings.failures import ClusterError
from clearstack.settings.request import Request
from clearstack.storage.formats.patterns import expanded
from clearstack.storage.formats.reading import as_shown, open_burst, open_clip
from clearstack.storage.formats.table import is_zarr
from clearstack.storage.model.choices import Region, Spread
from clearstack.storage.model.clip import Clip
from clearstack.storage.model.errors import ChangedInputError, FileError
from clearstack.storage.model.layout import Layout
from clearstack.storage.model.masks import check_mask
from clearstack.storage.model.regions import box_of, cropped
from clearstack.storage.places.fingerprints import fingerprint, glance
from clearstack.storage.places.paths import PIPE, is_remote, split_dataset
from clearstack.storage.store.fetched import Copies


@dataclass(frozen=True)
class Input:
    """An open clip that a step reads, and what tells whether it is still the same."""

    path: Path
    clip: Clip  # cropped to the region
    whole: Layout  # before that
    files: Sequence[Path]  # of the whole
    fingerprint: str  # of those files, when they were opened
    has_grown: Callable[[], bool]
    copies: Copies  # of the objects on S3 that its run reads
    region: Region | None = None
    choices: tuple[Any, ...] = ()  # the other options that it was opened with

    @staticmethod
    def opened(paths: Sequence[Path], open_it: Callable[[], Clip], copies: Copies) -> "Input":
        """A zarr's fingerprint has all its files. Of other inputs, new files are looked for apart."""
        watched = [path for path in paths if not is_remote(path) and not is_zarr(path)]
        tagged = is_remote(paths[0]) and fingerprint(paths[0])  # first, so it is never newer than a copy

        def look() -> str:
            return glance(file for path in watched for file in expanded(path))

        before, clip = look(), open_it()

        def has_grown() -> bool:
            """A new file need not be a frame, so the input is opened again to see."""
            if look() == before:
                return False
            with suppress(FileError):  # as for a frame that is half written
                again = open_it()
                return (again.layout, list(again.files)) != (clip.layout, list(clip.files))
            return True

        found = tagged or fingerprint(paths[0], clip.files)
        return Input(paths[0], clip, clip.layout, clip.files, found, has_grown, copies)

    @property
    def file(self) -> Path:
        """The file, folder or store that is read, which for an object is its copy."""
        return self.copies.file_for(split_dataset(self.path)[0])

    @property
    def linked(self) -> list[Path]:
        """The files outside its path that it takes data from."""
        path = split_dataset(self.path)[0]
        return [file for file in self.files if not file.is_relative_to(path) and not file.samefile(path)]

    def check_unchanged(self) -> None:
        if self.clip.piped:
            return
        try:
            changed = fingerprint(self.path, self.files) != self.fingerprint or self.has_grown()
        except OSError as error:  # a disk may only be away, so the work is kept
            raise FileError(
                f"{error.filename} went away during the run: put it back, and run this again"
            ) from error
        if changed:
            raise ChangedInputError(f"{self.path} changed during the run: run this again once it is complete")

    @contextmanager
    def watched(self) -> Iterator[None]:
        """Check the input once the block has read it. A change is also the true cause of any failure."""
        try:
            yield
        except Exception:
            self.check_unchanged()
            raise
        self.check_unchanged()


def open_input(request: Request, lane: Lane | None = None, copies: Copies | None = None) -> Input:
    """With a `lane`, the workers read the headers of a long series."""
    copies = copies or Copies()
    if request.source == PIPE:
        return _open_stdin(request, copies)
    spread: Spread = partial(_on_the_workers, lane) if lane else map
    paths, choices = [request.source, *request.more_shots], (request.kind, request.series, request.spacing)
    companions = [file for step in request.steps for file in step.settings.companions]
    open_it = (
        partial(open_burst, paths, copies)
        if request.reads_burst
        else partial(
            open_clip, paths[0], *choices, spread, copies, scan=request.reads_scan, companions=companions
        )
    )
    source = Input.opened(paths, partial(open_it, conceal=request.conceals), copies)
    source.whole.require_numbers()
    clip = cropped(source.clip, box_of(request.region, source.whole)) if request.region else source.clip
    return replace(source, clip=clip, region=request.region, choices=choices)


def _open_stdin(request: Request, copies: Copies) -> Input:
    """No other run has its fingerprint, so none takes up its work."""
    from clearstack.storage.formats.pipes import open_stdin

    if (
        request.reads_scan
        or request.more_shots
        or request.series
        or request.spacing
        or request.kind not in (None, "video")
    ):
        raise ValueError("standard input is one video, and no volume, scan or shot among others: give a file")
    clip = open_stdin(conceal=request.conceals)
    clip = as_shown(clip) if request.reads_burst else clip
    return Input(PIPE, clip, clip.layout, (), secrets.token_hex(8), bool, copies)


def open_mask(path: Path, whole: Layout, region: Region | None, copies: Copies) -> Input:
    """A mask is given for the whole input, and is cropped as that is."""
    mask = Input.opened([path], partial(open_clip, path, copies=copies), copies)
    check_mask(whole, replace(mask.whole, length=1))  # a video's length is known only once it is read
    if not region:
        return mask
    frames, rows, columns = box_of(region, whole)
    box = frames if mask.whole.length > 1 else slice(0, 1), rows, columns
    return replace(mask, clip=cropped(mask.clip, box), region=region)


def _on_the_workers(lane: Lane, function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    try:
        return lane.map("opening", function, items)
    except FileNotFoundError as error:
        if not (error.filename and Path(error.filename).exists()):
            raise
        raise ClusterError(
            f"a worker cannot see {error.filename}: use a place that all machines share"
        ) from error
