"""A hidden file beside each output of a job file, which says what made it. docs/formats.md defines it."""

import json
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from clearstack.storage.places.fingerprints import fingerprint
from clearstack.storage.places.paths import remove, split_dataset

FORMAT = 1


@dataclass(frozen=True)
class Receipt:
    """The proof that a job made an output from a given input and steps."""

    target: Path
    identity: str  # of the input and the steps

    @property
    def _file(self) -> Path:
        return split_dataset(self.target)[0]

    @property
    def _path(self) -> Path:
        return self._file.with_name(f".{self._file.name}.clearstack")

    def _read(self) -> dict[str, Any]:
        try:
            return dict(json.loads(self._path.read_text()))
        except (OSError, ValueError, TypeError):
            return {}

    def _state(self) -> str | None:
        return fingerprint(self._file, strict=False) if self._file.exists() else None

    def is_current(self) -> bool:
        read = self._read()
        same = read.get("identity") == self.identity
        return same and self._file.exists() and read.get("output") == self._state()

    def is_ours(self) -> bool:
        """Whether the output is still as a job left it, or a job was stopped as it published it."""
        read = self._read()
        return bool(read) and (read.get("identity") is None or read.get("output") == self._state())

    @contextmanager
    def making(self) -> Iterator[None]:
        before = self._read()
        self._write(None)
        try:
            yield
        except BaseException:
            with suppress(OSError):
                if before:
                    self._path.write_text(json.dumps(before))
                else:
                    remove(self._path)
            raise
        self._write(self.identity)

    def _write(self, identity: str | None) -> None:
        self._path.write_text(
            json.dumps({"format": FORMAT, "identity": identity, "output": self._state()}) + "\n"
        )
