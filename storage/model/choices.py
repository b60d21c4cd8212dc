"""What a caller asks of a format. It imports no library, so that the command line's help can use it."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

KINDS = ("video", "volume", "image")
Spacing = tuple[float, float, float]  # the size of a voxel: z, y, x
Region = tuple[slice, slice, slice]  # frames, rows and columns, whose ends may be None
_SPAN = re.compile(r"\s*(\d*)\s*:\s*(\d*)\s*")


# Applies a function to each item. It may do so in other processes, where paths are absolute.
Spread = Callable[[Callable[[Any], Any], Sequence[Any]], Iterable[Any]]


class Opening(NamedTuple):
    """What a format's reader is given."""

    path: Path
    kind: str | None = None  # settles what the file leaves open
    series: str | None = None  # chooses among several
    dataset: str | None = None  # inside the file
    files: Sequence[Path] = ()  # those that showed the format, if their content did
    spread: Spread = map
    scan: bool = False  # whether projections are wanted, without their flats and darks
    companions: Sequence[Path] = ()  # files that go with the input, and are none of its frames
    conceal: bool | None = None  # whether a video is decoded past its damage. None if the user has no say.


@dataclass(frozen=True)
class Encoding:
    """What the user asks of an output."""

    codec: str | None = None
    crf: float | None = None
    rate: Fraction | None = None  # for frames that bring no timing
    format: str | None = None  # of the files in a folder


class Provenance(NamedTuple):
    """What an output can say of its making."""

    action: str  # such as "denoised"
    record: dict[str, Any]  # the version, and the settings
    source: str = ""  # the input's fingerprint

    @property
    def sentence(self) -> str:
        settings = self.record.get("settings", {})
        told = [
            f"{key} {'given' if isinstance(value, dict) else value}"
            for key, value in settings.items()
            if value is not None and value is not False
        ]
        return ", ".join([f"{self.action.capitalize()} by Clearstack {self.record['version']}", *told])


class Destination(NamedTuple):
    """What a format's writer is given. It writes to a working path, which later takes the name `path`."""

    path: Path
    dataset: str | None
    encoding: Encoding
    provenance: Provenance
    folder: bool = False  # whether `path` is a folder of this format's files


def parse_region(text: str) -> Region:
    """Read a region. One span is of frames, two are of rows and columns, and three are of all."""
    found = [_SPAN.fullmatch(span) for span in text.split(",")]
    spans = [slice(*(int(end) if end else None for end in one.groups())) for one in found if one]
    empty = any((span.start or 0) >= span.stop for span in spans if span.stop is not None)
    if len(spans) != len(found) or len(spans) > 3 or empty:
        raise ValueError(
            f"the region {text!r} is not frames, rows and columns: write it like 100:148,200:500,300:700"
        )
    everything = slice(None)
    t, y, x = [*spans, everything, everything] if len(spans) == 1 else [everything, *spans][-3:]
    return t, y, x
