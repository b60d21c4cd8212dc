"""From a heap of slices to one stack: which belong together, their order, and their geometry."""

from collections import Counter, defaultdict
from itertools import pairwise
from pathlib import Path
from string import ascii_lowercase
from typing import Any, NamedTuple

import numpy as np

from clearstack.storage.formats.dicom.headers import Slice
from clearstack.storage.model.choices import Spacing
from clearstack.storage.model.errors import FileError, some
from clearstack.storage.model.geometry import Geometry
from clearstack.storage.model.layout import Array

_SAME_PLACE = 1e-3  # millimetres
_EVEN = 0.02  # of a step; positions are written with few decimals


class Arranged(NamedTuple):
    slices: list[Slice]  # volume after volume
    depth: int  # slices in each volume; 0 if they are no volume
    spacing: Spacing | None
    geometry: Geometry
    notes: list[str]
    warnings: list[str]


def choose(path: Path, slices: list[Slice], wanted: str | None) -> tuple[list[Slice], list[str]]:
    """The slices of the one stack that is meant, and notes."""
    stacks, notes = _stacks(slices)
    scans = [stack for stack in stacks if not stack[0].file.localizer]
    if wanted is None and len(scans) == 1 and len({stack[0].file.picture.series for stack in stacks}) == 1:
        return scans[0], notes + ["the localizer of the series is left out"] * (len(stacks) > 1)
    labelled = dict(zip(_labels(stacks), stacks, strict=True))
    meant = [s for label, s in labelled.items() if wanted in (None, label, s[0].file.picture.series)]
    if len(meant) == 1:
        return meant[0], notes
    listed = "; ".join(f"{label}: {_describe(stack)}" for label, stack in labelled.items())
    cause = f"{len(stacks)} series" if meant else f"no series {wanted}"
    raise FileError(f"{path} holds {cause}. Choose one with --series. {listed}")


def _stacks(slices: list[Slice]) -> tuple[list[list[Slice]], list[str]]:
    """A series may hold several stacks: a localizer, other planes, or loops."""
    groups: dict[Any, list[list[Slice]]] = defaultdict(list)
    seen, copies = set(), set()
    for one in slices:
        file = one.file
        if (identity := (file.uid, file.picture, one.position, one.order)) in seen:
            copies.add(file.path.name)
            continue
        seen.add(identity)
        alone = one.position is None and file.frames > 1
        similar = groups[file.picture, file.localizer, one.position is None, alone and file.path]
        stack = next((s for s in similar if np.allclose(_plane(s[0]), _plane(one), atol=2e-3)), None)
        if stack:
            stack.append(one)
        else:
            similar.append([one])
    notes = [f"second copies are left out: {some(sorted(copies))}"] * bool(copies)
    stacks = [stack for similar in groups.values() for stack in similar]
    return sorted(stacks, key=lambda stack: stack[0].file.number.zfill(12)), notes


def _plane(one: Slice) -> list[float]:
    return [*(one.orientation or ()), *(one.spacing or (0, 0, 0))[1:]]


def _labels(stacks: list[list[Slice]]) -> list[str]:
    """The series' numbers, with a letter where several share one."""
    numbers = [stack[0].file.number or "0" for stack in stacks]
    turns = [divmod(numbers[:place].count(number), 26) for place, number in enumerate(numbers)]
    return [
        number + ascii_lowercase[letter] * (rounds + 1) * (numbers.count(number) > 1)
        for number, (rounds, letter) in zip(numbers, turns, strict=True)
    ]


def _describe(stack: list[Slice]) -> str:
    file = stack[0].file
    return f"{file.title}, {len(stack)} of {file.picture.width}x{file.picture.height} ({file.path.name})"


def arrange(path: Path, slices: list[Slice]) -> Arranged:
    """By position along the normal. Slices at one position belong to successive volumes."""
    first = slices[0]
    slices = sorted(slices, key=lambda one: one.order)
    if first.orientation is None:
        still = len(slices) > 1 and not first.file.moving
        notes = ["the slices have no positions: they are taken in the order of their numbers"] * still
        geometry = Geometry("millimeter" if first.spacing else None, interval=first.file.interval)
        return Arranged(slices, len(slices) * still, first.spacing, geometry, notes, _skipped_numbers(slices))
    across, down = np.reshape(first.orientation, (2, 3))
    normal = np.cross(across, down) / np.linalg.norm(np.cross(across, down))
    places = _places(path, slices, normal)
    corners = np.array([place[0].position for place in places])
    _, row, column = first.spacing or (1.0, 1.0, 1.0)
    step = normal * (first.spacing or (1.0,))[0]
    warnings: list[str] = []
    if len(places) > 1:
        step, warnings = _step(corners, normal, [place[0].file.path.name for place in places])
    if len(places[0]) > 1:  # positions cannot show that a whole volume is missing
        warnings = warnings or _skipped_numbers(slices)
    affine = np.eye(4)
    affine[:3] = np.transpose([across * column, down * row, step, corners[0]])
    return Arranged(
        [one for volume in zip(*places, strict=True) for one in volume],
        len(places) * (len(places) > 1),
        (round(float(step @ normal), 6), row, column),
        Geometry("millimeter", affine.tolist(), first.file.interval),
        _tilt(step, normal),
        warnings,
    )


def _places(path: Path, slices: list[Slice], normal: Array) -> list[list[Slice]]:
    heights = np.array([one.position for one in slices]) @ normal
    order = np.argsort(heights, kind="stable")
    runs = np.split(order, np.flatnonzero(np.diff(heights[order]) > _SAME_PLACE) + 1)
    places = [[slices[number] for number in sorted(run)] for run in runs]
    usual = Counter(map(len, places)).most_common(1)[0][0]
    if odd := next((place for place in places if len(place) != usual), None):
        names = some([one.file.path.name for one in odd])
        raise FileError(
            f"{path} has {usual} slices at most positions, but {len(odd)} at that of {names}: "
            "add what is missing, or move the extra files away"
        )
    return places


def _step(corners: Array, normal: Array, names: list[str]) -> tuple[Array, list[str]]:
    """The usual step from one slice to the next, and warnings of the others."""
    steps = np.diff(corners, axis=0)
    lengths = steps @ normal
    ratios = lengths / np.sort(lengths)[(len(lengths) - 1) // 2]
    usual = np.abs(ratios - 1) <= _EVEN
    step, kept = steps[usual].mean(0), "only a DICOM output keeps each position"
    if usual.all():
        return step, []
    whole = ratios.min() > 0.5 and np.allclose(ratios, ratios.round(), atol=5 * _EVEN, rtol=0)
    if whole and (missing := int((ratios.round() - 1).sum())):
        after = some([names[n] for n in np.flatnonzero(ratios > 1.5)])
        return step, [f"{missing} slice{'s are' if missing > 1 else ' is'} missing, after {after}: {kept}"]
    span = f"from {lengths.min():.4g} to {lengths.max():.4g} mm"
    return step, [f"the steps are uneven, {span}, so slices may be missing: {kept}"]


def _tilt(step: Array, normal: Array) -> list[str]:
    tilt = np.degrees(np.arccos(min(step @ normal / np.linalg.norm(step), 1)))
    note = f"the gantry is tilted by {tilt:.1f} degrees: the slices stay as they are, not resampled"
    return [note] * bool(tilt > 0.2)


def _skipped_numbers(slices: list[Slice]) -> list[str]:
    names = {one.file.instance: one.file.path.name for one in slices if one.file.instance is not None}
    steps = {a: b - a for a, b in pairwise(sorted(names))}
    usual = min(steps.values(), default=1)
    after = [names[number] for number, step in steps.items() if step > usual]
    return [f"the instance numbers have a gap after {some(after)}: files may be missing"] * bool(after)
