"""Which pictures of a folder make one sequence, going by their names.

Microscopes put channels, stage positions and time points beside the number of the slice. Sorting by name
would interleave those. So a sequence has one counter, and all else that varies tells sequences apart.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Sequence
from itertools import pairwise
from pathlib import Path

from clearstack.storage.formats.pictures.counting import SLICE, TIME, Run, as_decimals, counted, in_volumes
from clearstack.storage.formats.pictures.names import Name, differences, distinct, is_time

_CHANNEL = {"c", "ch", "chn", "chan", "channel", "w", "wl", "wavelength"}
_POSITION = {"pos", "position", "tile", "well", "fov", "xy"}
_VIEW = {"cam", "camera", "view", "site", "field", "scene", "series"}  # which may also name plain frames
_MOST_CHANNELS = 8
_LAST_OF_A_TURN = re.compile(r"59|99+")
Names = list[Name]


def sequences(paths: Sequence[Path]) -> list[Run]:
    """The sequences among pictures that are in natural order."""
    names = [Name.of(path) for path in paths]
    labels = _telling_apart(names)
    groups = _grouped(names, lambda name: tuple(int(name.labelled[label]) for label in labels))
    return in_volumes([counted(run) for group in groups for run in _runs(group)])


def has_channels(paths: Sequence[Path]) -> bool:
    return not _CHANNEL.isdisjoint(_telling_apart([Name.of(path) for path in paths]))


def _telling_apart(names: Names) -> list[str]:
    """The labels in all names whose numbers are channels or positions."""
    tables = [name.labelled for name in names]
    shared = {label for label in tables[0] if all(table.get(label, "").isdecimal() for table in tables)}
    # MetaMorph's s is the stage. With no sign of that, it may as well be the slice.
    positions = _POSITION | ({"s"} if shared & {"w", "t", "z"} else set())
    found = []
    for label in sorted(shared & (_CHANNEL | positions | _VIEW)):
        numbers = {table[label] for table in tables}
        digits = max(map(len, numbers))
        # A number that never repeats may be the counter, as in tile_0001 or c001.
        few = len(numbers) <= _MOST_CHANNELS and digits <= (2 if len(label) == 1 else 3)
        short = few if label in _CHANNEL else label in positions and digits <= 3
        if len(numbers) > 1 and (len(numbers) < len(names) or short):
            found.append(label)
    return found


def _runs(names: Names) -> list[Names]:
    """Split names at their first difference, until each part has one counter."""
    if len(names) == 1:
        return [names]
    if not (places := differences(names)):
        return _by_spelling(names)
    outer = places[0]
    if outer % 2 == 0:
        return [names] if _counts_within_a_time(names, outer) else _split_at(names, outer)
    if distinct(names, outer) == len(names):
        return [run for group in _by_alternating_words(names, outer) for run in _by_sweeps(group)]
    turns = _grouped(names, lambda name: name.value(outer))
    inner = min((place for turn in turns for place in differences(turn)), default=None)
    if inner is None:
        return _by_spelling(names)
    if _is_one_count(names, turns, outer, inner) and all(len(_runs(turn)) == 1 for turn in turns):
        return [names]
    return _split_at(names, inner if inner % 2 == 0 or _is_counter(names, outer, inner) else outer)


def _grouped(names: Names, key: Callable[[Name], Hashable]) -> list[Names]:
    groups = defaultdict(list)
    for name in names:
        groups[key(name)].append(name)
    return list(groups.values())


def _split_at(names: Names, place: int) -> list[Names]:
    return [run for group in _grouped(names, lambda name: name.value(place)) for run in _runs(group)]


def _by_spelling(names: Names) -> list[Names]:
    """The same numbers twice, as in f1 and f001, or in f1 and F1."""
    groups = _grouped(names, lambda name: (name.parts[::2], len(name.path.stem)))
    if len(groups) == 1:
        return [[name] for name in names]
    return [run for group in groups for run in _runs(group)]


def _by_alternating_words(names: Names, counter: int) -> list[Names]:
    """One counter may run through several channels: 1_red, 2_green, 3_red. A word on a few is a remark."""

    def word(name: Name) -> str:
        return "".join(filter(str.isalpha, "".join(name.parts[counter:]))).casefold()

    groups = _grouped(names, word)
    changes = sum(word(a) != word(b) for a, b in pairwise(names))
    regular = all(word(group[0]) and len(group) > 1 for group in groups)
    return groups if regular and changes > len(names) / 2 else [names]


def _by_sweeps(names: Names) -> list[Names]:
    """One counter or clock may run through several volumes, whose slices then repeat."""
    label = next((label for label in sorted(SLICE) if all(label in name.labelled for name in names)), None)
    if not label or len({name.labelled[label] for name in names}) == 1:
        return [names]
    seen: Counter[str] = Counter()

    def sweep(name: Name) -> int:
        seen[name.labelled[label]] += 1
        return seen[name.labelled[label]]

    return _grouped(names, sweep)


def _counts_within_a_time(names: Names, place: int) -> bool:
    """Cameras tell the shots of one second apart: 120000, 120000_1 and 120000(2)."""
    rests = ("".join(name.parts[place:]) for name in names)
    counts = all(re.fullmatch(r"[\W_]*\d*\W*", rest) for rest in rests)
    return counts and place > 0 and is_time(names, place - 1)


def _is_one_count(names: Names, turns: list[Names], outer: int, inner: int) -> bool:
    """Whether two numbers are the digits of one count, and not the two sides of a grid."""
    timed = is_time(names, outer)
    if inner % 2 == 0:
        return timed and _counts_within_a_time(names, inner)
    if as_decimals(names, outer) or (timed and is_time(names, inner)):
        return True
    if names[0].label(outer) in SLICE | TIME and not timed:
        return False
    inners = [{name.value(inner) for name in turn} for turn in turns]
    if sum(map(len, inners)) == distinct(names, inner):
        return True
    full_grid = all(one == inners[0] for one in inners)
    if timed:  # a count that starts again each second or day, unless a few views share each time
        return names[0].label(inner) not in SLICE | TIME and not (full_grid and len(turns) > len(inners[0]))
    return not full_grid and all(_LAST_OF_A_TURN.fullmatch(turn[-1].text(inner)) for turn in turns[:-1])


def _is_counter(names: Names, outer: int, inner: int) -> bool:
    """Of the two sides of a grid, whether the outer counts the frames: by its label, or as the longer."""
    ours, theirs = names[0].label(outer), names[0].label(inner)
    if (ours in SLICE) != (theirs in SLICE):
        return ours in SLICE
    if ours and theirs and (ours in TIME) != (theirs in TIME):
        return ours in TIME
    return distinct(names, outer) > distinct(names, inner)
