"""What a caller asks of a format. It imports no library, so that the command line's help can use it."""

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

KINDS = ("video", "volume", "image")


class Opening(NamedTuple):
    """What a format's reader is given."""

    path: Path
    kind: str | None = None  # settles what the file leaves open
    series: str | None = None  # chooses among several
    dataset: str | None = None  # inside the file
    files: Sequence[Path] = ()  # those that showed the format, if their content did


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
