"""A long clip passing through a store: decoded a little ahead of the tiles, and deleted behind them."""

from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

from clearstack.storage.model.clip import Clip, Frame, batched
from clearstack.storage.places.paths import remove
from clearstack.storage.store import arrays


class Feed:
    def __init__(self, clip: Clip, path: Path) -> None:
        remove(path)
        self._roll = arrays.Roll(path, clip.layout, arrays.input_chunk(clip.layout))
        self._batches, self._decoder = batched(clip, 4), ThreadPoolExecutor(1)
        self._ahead: Future[None] | None = None
        self.stack = self._roll.stack
        self.count = 0  # of the frames decoded so far
        self.timing: dict[int, Frame] = {}  # of those held, without their pixels

    def fill(self, wanted: range, ahead: int) -> int:
        """Returns the end of the wanted frames, or of the clip if that is sooner. Then it decodes `ahead`."""
        if self._ahead:
            self._ahead.result()
        self._decode(wanted)
        reached = min(self.count, wanted.stop)
        self._ahead = self._decoder.submit(self._decode, range(wanted.start, wanted.stop + ahead))
        return reached

    def _decode(self, wanted: range) -> None:
        while self.count < wanted.stop and (batch := next(self._batches, None)):
            span, planes, frames = batch
            if span.stop > wanted.start:  # a resumed run passes over what it has encoded
                self.stack.write((span, *self.stack.layout.box[1:]), planes)
                self.timing |= {t: frame._replace(planes=[]) for t, frame in enumerate(frames, span.start)}
            self.count = span.stop

    def free(self, before: int) -> None:
        self._roll.free(before)
        for t in [t for t in list(self.timing) if t < before]:
            del self.timing[t]

    def close(self) -> None:
        self._decoder.shutdown()
