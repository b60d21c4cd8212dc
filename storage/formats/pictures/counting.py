"""The counter of a sequence of pictures: their order, what it counts, and its gaps."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from clearstack.storage.formats.pictures.names import YEAR_LAST, Name, differences, distinct, is_time
from clearstack.storage.model.errors import some

SLICE = {"z", "slice", "plane"}
TIME = {"t", "tp", "time", "timepoint"}
_NEAR_THE_END = 10  # counts between the last before a counter rolls over and the first after


class Run(NamedTuple):
    """One sequence, in order."""

    names: list[Name]
    label: str = ""  # of its counter
    warnings: Sequence[str] = ()
    slices: int = 0  # in each volume, if it has several time points

    @property
    def paths(self) -> list[Path]:
        return [name.path for name in self.names]


def numbered(files: Mapping[int, Path], before: str) -> Run:
    """Pictures whose numbers are known, and the text `before` those."""
    names = [Name(path, (before, str(number), "")) for number, path in files.items()]
    return Run(names, names[0].label(1), _gaps(names, 1, beside_a_time=False))


def numbers_of(names: Sequence[Name]) -> list[int]:
    """The last number in the names that rises from each to the next. Empty if none does."""
    for place in reversed(range(1, len(names[0].parts), 2)):
        if all(name.text(place).isdecimal() for name in names):
            numbers = [int(name.text(place)) for name in names]
            if all(a < b for a, b in pairwise(numbers)):
                return numbers
    return []


def counted(names: list[Name]) -> Run:
    places = [place for place in differences(names) if place % 2]
    if not places:
        return Run(names)
    if decimals := as_decimals(names, places[0]):
        return Run([name for _, name in sorted(zip(decimals, names, strict=True))], names[0].label(places[0]))
    names, warnings = _by_date(names, places[0])
    counts = [p for p in places if all(name.text(p).isdecimal() for name in names) and not is_time(names, p)]
    if not counts:
        return Run(names, warnings=warnings)
    counter = max(counts, key=lambda place: distinct(names, place))
    if counter == places[0]:
        names = _rolled_over(names, counter)
    warnings += _gaps(names, counter, beside_a_time=places[0] not in counts)
    if places[0] not in counts and max(distinct(names, counter), distinct(names, places[0])) < len(names):
        warnings += _restarts(names, places[0])
    return Run(names, names[0].label(counter), warnings)


def as_decimals(names: list[Name], place: int) -> list[float] | None:
    """The numbers, if two with a point between them make about even steps, as 0.5, 1.0 and 1.5 do."""
    texts = ["".join(name.parts[place : place + 3]) for name in names]
    if not all(re.fullmatch(r"\d+\.\d+", text) for text in texts):
        return None
    numbers = list(map(float, texts))
    steps = [b - a for a, b in pairwise(sorted(numbers))]
    return numbers if max(steps) < 2.5 * min(steps) else None


def _by_date(names: list[Name], place: int) -> tuple[list[Name], list[str]]:
    """Dates that end in the year do not sort as they are written."""
    if not all(re.match(YEAR_LAST, name.text(place)) for name in names):
        return names, []
    firsts, seconds = ({int(name.text(place)[at : at + 2]) for name in names} for at in (0, 3))
    month, day = (0, 3) if max(seconds) > 12 else (3, 0)

    def date(name: Name) -> tuple[str, ...]:
        text = name.text(place)
        return text[6:10], text[month : month + 2], text[day : day + 2]

    doubtful = max(firsts | seconds) <= 12 and len(firsts) > 1 and len(seconds) > 1
    doubt = f"dates such as that of {names[0].path.name} are taken with the day before the month"
    return sorted(names, key=date), [doubt] * doubtful


def _rolled_over(names: list[Name], place: int) -> list[Name]:
    """A camera goes on from IMG_9999 to IMG_0001."""
    digits, numbers = len(names[0].text(place)), [int(name.text(place)) for name in names]
    widest, start = max((b - a, n) for n, (a, b) in enumerate(pairwise(numbers), 1))
    around = 10**digits - numbers[-1] + numbers[0]
    if digits >= 3 and 0 < around <= _NEAR_THE_END and widest > 10**digits / 2:
        return names[start:] + names[:start]
    return names


def _gaps(names: list[Name], place: int, *, beside_a_time: bool) -> list[str]:
    steps = [(int(b.text(place)) - int(a.text(place)), a) for a, b in pairwise(names)]
    usual = min((step for step, _ in steps if step > 0), default=1)
    after = [name.path.name for step, name in steps if step > 1.5 * usual]
    if not after or (beside_a_time and usual > 1):  # those are fractions of a second
        return []
    listed = some(after)
    return [
        f"the numbering has a gap after {listed}: pictures may be missing, and the rest are taken in order"
    ]


def _restarts(names: list[Name], place: int) -> list[str]:
    """A count may start again within a burst, which lasts seconds. After longer it may be another scan."""
    for a, b in pairwise(names):
        before, after = (re.sub(r"\D", "", name.text(place)) for name in (a, b))
        seconds = len(after) != 8 and (int(after) - int(before) <= 2 or before.endswith("59"))
        if before != after and not seconds:
            return [f"the numbering starts again at {b.path.name}: the pictures are taken as one sequence"]
    return []


def in_volumes(runs: list[Run]) -> list[Run]:
    """Join the runs of slices that differ only in their time point."""
    series = defaultdict(list)
    for number, run in enumerate(runs):
        timed = run.label in SLICE and not TIME.isdisjoint(run.names[0].labelled)
        series[tuple(map(_timeless, run.names)) if timed else number].append(run)
    return [_one_after_another(volumes) if len(volumes) > 1 else volumes[0] for volumes in series.values()]


def _timeless(name: Name) -> tuple[str, ...]:
    return tuple("" if at % 2 and name.label(at) in TIME else part for at, part in enumerate(name.parts))


def _one_after_another(volumes: list[Run]) -> Run:
    first, times = volumes[0], counted([volume.names[0] for volume in volumes])
    names = [name for volume in volumes for name in volume.names]
    return Run(names, first.label, [*first.warnings, *times.warnings], len(first.names))
