"""Following lines through the frames, beside the scene, and keeping the scratches among them."""

from dataclasses import dataclass, field

import numpy as np

from clearstack.tasks.flaws.film.scratches.courses import Step, carried, is_scratch
from clearstack.tasks.flaws.film.scratches.flanks import flank_shifts, transparency
from clearstack.tasks.flaws.film.scratches.lines import Line, find_lines, ridges_of
from clearstack.tasks.flaws.pairs import BACKWARD, Pair
from clearstack.tasks.kernels.jit import Doubles, Floats

_FAINTEST = 0.012  # of the range
_DENSE = 0.6  # of the frames that a scratch spans: those in which it is followed
_GAP = 3  # frames in which a line may be lost
_JUMP, _TILT = 5, 0.04  # from one frame to the next: pixels for each 720 of the width, and of the slope
_APART, _PRESENT = 1.8, 0.5  # pixels at which two lines are told apart, and the share of a line's contrast
_ECHO = 6  # pixels
_STEADYING = 9  # frames that agree on the ends of a scratch


@dataclass
class _Track:
    lines: dict[int, Line]  # by their frames
    ridges: Floats  # of the last of those
    steps: dict[int, Step] = field(default_factory=dict)
    # (3, 2): how far down and across its flanks, and most of the picture, lie in that frame.
    shifts: Doubles = field(default_factory=lambda: np.zeros((3, 2)))

    @property
    def last(self) -> int:
        return next(reversed(self.lines))

    def scratch(self) -> dict[int, Line]:
        """Those of its lines that are a scratch."""
        steps = list(self.steps.values())
        if len(steps) < _DENSE * (self.last - min(self.lines)) or not is_scratch(steps):
            return {}
        scenery = set(carried(self.steps))
        return {t: line for t, line in self.lines.items() if t not in scenery}

    def go_on(self, t: int, line: Line, frame: Floats, ridges: Floats) -> None:
        """In a fence or a facade, a track may hop to the next line. Such a step tells nothing."""
        own = _across(self.lines[self.last], line)
        others = (shift for shift in self.shifts if abs(own + shift[1]) > _APART)
        if not any(line.contrast_in(self.ridges, *shift) > _PRESENT * line.contrast for shift in others):
            height = (line.bottom - line.top) / len(frame)
            self.steps[t] = Step(t - self.last, height, transparency(line, frame), own, *-self.shifts[:, 1])
        self.lines[t], self.ridges, self.shifts[:] = line, ridges, 0


class ScratchWatch:
    """Takes the frames in turn."""

    def __init__(self, span: float) -> None:
        self._faintest = _FAINTEST * span
        self._open: list[_Track] = []
        self._scratches: list[dict[int, Line]] = []
        self._count = 0

    def add(self, frame: Floats, pair: Pair | None) -> None:
        """`pair` is the frame before and this one, both smoothed."""
        t, ridges, self._count = self._count, ridges_of(frame), self._count + 1
        lines = find_lines(ridges, self._faintest)
        linked = self._link(lines, _JUMP * max(frame.shape[1] / 720, 1))
        for n, track in enumerate(self._open):
            assert pair
            track.shifts[:2] += flank_shifts(linked.get(n, track.lines[track.last]), pair, self._faintest)
            track.shifts[2] += pair.dominant[BACKWARD]
            if n in linked:
                track.go_on(t, linked[n], frame, ridges)
        self._open += [_Track({t: line}, ridges) for line in lines if line not in linked.values()]
        self._close(t - _GAP)

    def finish(self) -> list[list[Line]]:
        """The scratches that each frame may have. One that was lost is looked for where it was last seen."""
        self._close(self._count)
        found: list[list[Line]] = [[] for _ in range(self._count)]
        for scratch in sorted(self._scratches, key=_rows_of, reverse=True):
            if 2 * sum(_is_echo(line, found[t]) for t, line in scratch.items()) > len(scratch):
                continue
            times, lines = np.array(list(scratch)), list(scratch.values())
            for t in range(max(times[0] - _GAP, 0), min(times[-1] + _GAP + 1, self._count)):
                near = [lines[n] for n in np.argsort(np.abs(times - t), kind="stable")[:_STEADYING]]
                tops, bottoms = sorted(line.top for line in near), sorted(line.bottom for line in near)
                found[t].append(near[0]._replace(top=tops[len(near) // 2], bottom=bottoms[len(near) // 2]))
        return found

    def _link(self, lines: list[Line], jump: float) -> dict[int, Line]:
        """The line that goes on with each open track, if any does. The nearest choose first."""
        ends, linked = [track.lines[track.last] for track in self._open], dict[int, Line]()
        pairs = ((abs(_across(end, line)), n, line) for n, end in enumerate(ends) for line in lines)
        for _, n, line in sorted(one for one in pairs if one[0] < jump):
            if n not in linked and line not in linked.values():
                linked[n] = line
        return linked

    def _close(self, before: int) -> None:
        self._scratches += filter(None, (track.scratch() for track in self._open if track.last < before))
        self._open = [track for track in self._open if track.last >= before]


def _rows_of(scratch: dict[int, Line]) -> int:
    return sum(line.bottom - line.top for line in scratch.values())


def _is_echo(line: Line, longer: list[Line]) -> bool:
    """The gap between a bright scratch and something bright looks like a dark one, and vice versa."""
    row = (line.top + line.bottom) / 2
    return any(one.sign != line.sign and abs(one.columns(row) - line.columns(row)) < _ECHO for one in longer)


def _across(last: Line, line: Line) -> float:
    """How far a line is to the right of the last, in the rows that they share. Infinite if they differ."""
    top, bottom = max(last.top, line.top), min(last.bottom, line.bottom)
    if last.sign != line.sign or top >= bottom or abs(last.slope - line.slope) > _TILT:
        return np.inf
    return line.column - last.column + (line.slope - last.slope) * (top + bottom) / 2
