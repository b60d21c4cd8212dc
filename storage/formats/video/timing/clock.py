"""The times of decoded frames."""

import av

from clearstack.storage.model.clip import Playback


class Clock:
    """Gives every frame a start after the last, also where the file's timestamps are missing or go back."""

    def __init__(self, playback: Playback, origin: int | None) -> None:
        self._usual = playback.period
        self._reordered = origin is not None
        self._last: tuple[int, int] | None = None
        self._shift = -(origin or 0)

    def place(self, frame: av.VideoFrame) -> tuple[int, int]:
        stamp = frame.dts if self._reordered else frame.pts
        expected = sum(self._last or (0, 0))
        start = expected if stamp is None else stamp + self._shift
        if self._last and start <= self._last[0]:
            if start < self._last[0] - 2 * self._usual:  # the clock was reset, as where recordings are joined
                self._shift += expected - start
                start = expected
            else:
                start = self._last[0] + max(self._usual // 8, 1)
        self._last = start, frame.duration or self._usual
        return self._last
