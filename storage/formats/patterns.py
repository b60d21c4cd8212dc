"""Numbered pictures under a printf pattern, such as frame_%04d.png. All else in the name is text."""

import os
import re
from collections.abc import Container
from pathlib import Path
from typing import NamedTuple

from clearstack.storage.formats.assembly.seals import is_sealed
from clearstack.storage.formats.table import PICTURES
from clearstack.storage.model.errors import FileError
from clearstack.storage.places.paths import PUBLISHING, is_remote

_FIELD = re.compile(r"%%|%(0\d{1,2}|[1-9]?)d")  # so the %20d of my%20dog.png is none


class Pattern(NamedTuple):
    path: Path
    before: str
    digits: int  # at least, with zeros in front
    after: str

    @classmethod
    def of(cls, path: Path) -> "Pattern | None":
        """None for any other path. A file that has this very name is only that file."""
        fields = [found for found in _FIELD.finditer(path.name) if found[0] != "%%"]
        if not fields or path.suffix.lower() not in PICTURES or path.exists():
            return None
        if len(fields) > 1:
            raise FileError(f"{path} has {len(fields)} places for a number: give one, and write %% for a %")
        if is_remote(path):
            raise FileError(
                f"{path} names numbered pictures, which are not read or written on S3: use a disk"
            )
        before, after = (path.name[: fields[0].start()], path.name[fields[0].end() :])
        return cls(path, before.replace("%%", "%"), int(fields[0][1] or 1), after.replace("%%", "%"))

    @property
    def mark(self) -> Path:
        """It lies beside the frames while they take their names one by one."""
        return self.path.with_name(self.path.name + PUBLISHING)

    def name_of(self, number: int) -> str:
        return f"{self.before}{number:0{self.digits}d}{self.after}"

    def number_in(self, name: str) -> int | None:
        """None for a name that is not one of its own."""
        digits = self._digits_in(name)
        return int(digits) if digits and self.name_of(int(digits)) == name else None

    def files(self) -> dict[int, Path]:
        """All that has one of its names, in the order of the numbers."""
        found = [(number, name) for name in self._listing() if (number := self.number_in(name)) is not None]
        return {number: self.path.with_name(name) for number, name in sorted(found)}

    def frames(self) -> dict[int, Path]:
        """The files of an input, which has some and is whole."""
        if self.mark.exists():
            raise unfinished(self.path)
        if found := self.files():
            if other := next((file for file in found.values() if not file.is_file()), None):
                raise FileError(f"{other} is a folder or a broken link, and no picture: replace or remove it")
            return found
        near = min(filter(self._digits_in, self._listing()), default=None)
        advice = f"for {near}, write %0{len(self._digits_in(near))}d" if near else "check the name"
        raise FileError(f"{self.path} does not exist, and matches no picture: {advice}")

    def check_none_left(self, written: Container[int]) -> None:
        """A picture that the result does not replace would pass for a frame of it. Only ours is deleted."""
        for number, file in self.files().items():
            if number not in written and not (file.is_file() and is_sealed(file)):
                raise FileError(
                    f"{file} would pass for a frame of the result, and is not provably Clearstack's own and "
                    "unedited, so it is never deleted: move it away, or choose another pattern"
                )

    def _digits_in(self, name: str) -> str:
        """With any number of zeros in front. Empty for a name of another form."""
        found = re.fullmatch(f"{re.escape(self.before)}([0-9]+){re.escape(self.after)}", name)
        return found[1] if found else ""

    def _listing(self) -> list[str]:
        return os.listdir(self.path.parent) if self.path.parent.is_dir() else []  # noqa: PTH208


def expanded(path: Path) -> list[Path]:
    """The files of a pattern, or any other path itself."""
    pattern = Pattern.of(path)
    return list(pattern.files().values()) if pattern else [path]


def unfinished(path: Path) -> FileError:
    return FileError(f"{path} is the work of an unfinished run: repeat that run's command to finish it")
