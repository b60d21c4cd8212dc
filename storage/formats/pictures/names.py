"""The name of a picture as words and numbers, and what the word before a number says of it."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

_DATE = r"(?:19|20)\d\d[-_.]?[01]\d[-_.]?[0-3]\d"
YEAR_LAST = r"(?:[0-3]\d[-_.]){2}(?:19|20)\d\d"
_CLOCK = r"[0-2]\d[-.:h][0-5]\d[-.:m][0-5]\d"
_WRITTEN_TIME = rf"(?:{_DATE}|{YEAR_LAST})(?:[-_ T][0-2]\d(?:[-_.:][0-5]\d){{1,2}})?|{_CLOCK}"
_NUMBER = re.compile(rf"((?:{_WRITTEN_TIME})(?!\d)|\d+)")
# Also 123059, with or without milliseconds, and the seconds since 1970.
_TIME = re.compile(rf"{_WRITTEN_TIME}|[0-2]\d(?:[0-5]\d){{2}}(?:\d{{3}})?|[1-9]\d{{9,}}")
_LABEL = re.compile(r"([A-Z]?[a-z]+|[A-Z]+)[-_ =]?$")


class Name(NamedTuple):
    path: Path
    parts: tuple[str, ...]  # text at the even places, and a number or a time at the odd ones

    @classmethod
    def of(cls, path: Path) -> "Name":
        return cls(path, tuple(_NUMBER.split(path.stem)))

    def text(self, place: int) -> str:
        return self.parts[place] if place < len(self.parts) else ""

    def value(self, place: int) -> str | int:
        """What counts in a comparison: neither the case, nor zeros in front."""
        text = self.text(place)
        return int(text) if text.isdecimal() else text.casefold()

    def label(self, place: int) -> str:
        """The word before a number, such as "ch" in img_ch01 and in imgCh1."""
        found = _LABEL.search(self.text(place - 1))
        return found[1].casefold() if found else ""

    @property
    def labelled(self) -> dict[str, str]:
        return {self.label(place): self.parts[place] for place in range(1, len(self.parts), 2)}


def differences(names: Sequence[Name]) -> list[int]:
    """The places at which the names differ."""
    longest = max(len(name.parts) for name in names)
    return [place for place in range(longest) if distinct(names, place) > 1]


def distinct(names: Sequence[Name], place: int) -> int:
    return len({name.value(place) for name in names})


def is_time(names: Sequence[Name], place: int) -> bool:
    """Whether all have a date or a time of day there. 000001 and its like are a count."""
    texts = [name.text(place) for name in names]
    return all(map(_TIME.fullmatch, texts)) and not all(text.startswith("0000") for text in texts)
