"""Following lines through the frames, and telling the scratches among them.

Every few frames, what lies beside a line is followed back to earlier frames. A pole or a wire is there too,
and a scratch is elsewhere. A line that stands still in a still scene could be either, and stays.
"""

from collections import deque
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from clearstack.tasks.flaws.film.scratches.lines import Line, find_lines, ridges_of
from clearstack.tasks.flaws.pairs import BACKWARD, Pair, quantile
from clearstack.tasks.kernels.jit import Floats

HELD, _EVERY = 6, 3  # earlier frames, and the step between them
_FAINTEST = 0.012  # of the range
_FEWEST, _DENSE = 5, 0.6  # frames that show a scratch, and their share of those that it spans
_GAP = 3  # frames in which a line may be lost
_JUMP, _TILT = 5, 0.04  # from one frame to the next: pixels for each 720 of the width, and of the slope
_CLEAR = 4  # pixels between a line and the cells that it does not mislead
_NEARER = 0.8  # a pole in front moves by at least this share of what is behind it
_IN_STEP = 0.2  # and strays from that by this share of its own motion at most
_GONE, _OFTEN = 0.5, 0.15  # of its contrast, and of the looks back
_STEADYING = 9  # frames that agree on the ends of a scratch


class _Held(NamedTuple):
    time: int
    frame: Floats
    ridges: Floats


@dataclass
class _Track:
    lines: dict[int, Line]  # by their frames
    looks: list[tuple[float, ...]]  # back to earlier frames: how far across it was, and its two flanks
    strange: int = 0  # the looks in which the scene lacked it

    @property
    def last(self) -> int:
        return next(reversed(self.lines))


class ScratchWatch:
    """Takes the frames in turn, and holds a few."""

    def __init__(self, span: float) -> None:
        self._faintest = _FAINTEST * span
        self._held = deque[_Held](maxlen=HELD)
        self._open: list[_Track] = []
        self._scratches: list[_Track] = []
        self._count = 0

    def add(self, frame: Floats) -> None:
        now, self._count = _Held(self._count, frame, ridges_of(frame)), self._count + 1
        self._link(find_lines(now.ridges, self._faintest), now.time, _JUMP * max(frame.shape[1] / 720, 1))
        if now.time % _EVERY == 0:
            for then in self._held:
                if then.time in (self._held[0].time, now.time - _EVERY):  # the farthest, and the nearest
                    self._look_back(now, then)
            self._held.append(now)
        self._close(now.time - _GAP)

    def finish(self) -> list[list[Line]]:
        """The scratches that each frame may have. One that was lost is looked for where it was last seen."""
        self._close(self._count)
        found: list[list[Line]] = [[] for _ in range(self._count)]
        for track in self._scratches:
            times, lines = np.array(list(track.lines)), list(track.lines.values())
            for t in range(max(times[0] - _GAP, 0), min(times[-1] + _GAP + 1, self._count)):
                near = [lines[n] for n in np.argsort(np.abs(times - t), kind="stable")[:_STEADYING]]
                tops, bottoms = sorted(line.top for line in near), sorted(line.bottom for line in near)
                found[t].append(near[0]._replace(top=tops[len(near) // 2], bottom=bottoms[len(near) // 2]))
        return found

    def _link(self, lines: list[Line], t: int, jump: float) -> None:
        steps = (
            (_step(one.lines[one.last], line), n, line) for n, one in enumerate(self._open) for line in lines
        )
        for _, n, line in sorted(step for step in steps if step[0] < jump):
            if line in lines and self._open[n].last < t:
                lines.remove(line)
                self._open[n].lines[t] = line
        self._open += [_Track({t: line}, []) for line in lines]

    def _look_back(self, now: _Held, then: _Held) -> None:
        tracks = [track for track in self._open if track.last == now.time and min(track.lines) <= then.time]
        if not tracks:
            return
        pair = Pair.of(then.frame, now.frame)
        for track in tracks:
            line, earlier = track.lines[now.time], track.lines[max(t for t in track.lines if t <= then.time)]
            scene, row = _beside(line, pair), (line.top + line.bottom) / 2
            own = float(earlier.columns(row) - line.columns(row))
            track.looks.append((own, *(across for _, across in scene)))
            if max(line.contrast_in(then.ridges, *shift) for shift in scene) < _GONE * line.contrast:
                track.strange += 1

    def _close(self, before: int) -> None:
        self._scratches += [track for track in self._open if track.last < before and _is_scratch(track)]
        self._open = [track for track in self._open if track.last >= before]


def _step(last: Line, line: Line) -> float:
    top, bottom = max(last.top, line.top), min(last.bottom, line.bottom)
    if last.sign != line.sign or top >= bottom or abs(last.slope - line.slope) > _TILT:
        return np.inf
    return abs(line.column - last.column + (line.slope - last.slope) * (top + bottom) / 2)


def _beside(line: Line, pair: Pair) -> list[tuple[float, float]]:
    """How far down and across what is to the left and to the right of a line lies in the earlier frame."""
    vectors, cell = pair.vectors(BACKWARD), pair.cell
    rows = np.arange(line.top // cell, -(-line.bottom // cell)).clip(max=len(vectors) - 1)
    columns = ((line.columns((rows + 0.5) * cell) + way * (cell + _CLEAR)) // cell for way in (-1, 1))
    sides = (vectors[rows, side.astype(np.intp).clip(0, vectors.shape[1] - 1)] for side in columns)
    return [(quantile(side[:, 0]), quantile(side[:, 1])) for side in sides]


def _is_scratch(track: _Track) -> bool:
    times, lines = np.array(list(track.lines)), track.lines.values()
    if len(times) < max(_FEWEST, _DENSE * (times[-1] - times[0])):
        return False
    middle = np.median([(line.top + line.bottom) / 2 for line in lines])
    steps = np.diff([line.columns(middle) for line in lines]) / np.diff(times)
    crosses = abs(steps.mean()) > max(1, 2 * steps.std())
    return track.strange > max(_OFTEN * len(track.looks), 2) and not crosses and not _is_in_front(track)


def _is_in_front(track: _Track) -> bool:
    """Whether it moves as one of its flanks does, times one factor."""
    own, *flanks = np.transpose(track.looks)
    fits = (flank * max(own @ flank / (flank @ flank + 1), _NEARER) for flank in flanks)
    return bool(min(np.linalg.norm(own - fit) for fit in fits) < _IN_STEP * np.linalg.norm(own))
