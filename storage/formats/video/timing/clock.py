"""The times of decoded frames."""

from collections.abc import Callable, Sequence

import av

from clearstack.storage.formats.video.structure.transport import LONGEST_PAUSE, SECOND
from clearstack.storage.formats.video.timing.joins import Recording
from clearstack.storage.formats.video.timing.stamps import wrapped
from clearstack.storage.model.clip import Playback


class Clock:
    """Gives every frame a start after the last, also where the file's timestamps are missing or jump.

    `recordings` is asked only at a jump. It gives none for a file that cannot have been joined.
    """

    def __init__(
        self, playback: Playback, origin: int | None, recordings: Callable[[], Sequence[Recording]]
    ) -> None:
        self._usual = playback.period
        self._longest = LONGEST_PAUSE / playback.time_base + self._usual
        self._reordered = origin is not None
        self._recordings, self._current = recordings, 0
        self._last: tuple[int, int] | None = None
        self._stamp: int | None = None  # the last that a frame had
        self._shift = -(origin or 0)  # the same as for the sound
        self._repair = 0  # beyond that, up to the next join

    def place(self, frame: av.VideoFrame) -> tuple[int, int]:
        stamp = frame.dts if self._reordered else frame.pts
        expected = sum(self._last or (0, 0))
        if stamp is not None:
            if self._stamp is not None and not 0 < stamp - self._stamp <= self._longest:
                self._jump(self._stamp, stamp)
            self._stamp = stamp
        start = expected if stamp is None else stamp + self._shift + self._repair
        if self._last and start <= self._last[0]:
            if start < self._last[0] - 2 * self._usual:
                self._repair += expected - start
                start = expected
            else:
                start = self._last[0] + max(self._usual // 8, 1)
        self._last = start, frame.duration or self._usual
        return self._last

    def _jump(self, before: int, after: int) -> None:
        if not (recordings := self._recordings()):
            return
        step = wrapped(after - before)
        self._shift += step - (after - before)
        if 0 < step <= self._longest:  # it has only wrapped
            return
        numbers = range(self._current, len(recordings))
        ended = next((n for n in numbers if abs(wrapped(recordings[n].last - before)) <= SECOND), None)
        if ended is None:
            return
        for number, (first, last, shift, _) in enumerate(recordings[ended + 1 :], ended + 1):
            if -SECOND <= wrapped(after - first) <= last - first:
                self._shift += shift - recordings[ended].shift
                self._current, self._repair = number, 0
                return
