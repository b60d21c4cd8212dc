"""Standard input and standard output, which no worker has. Threads of this process read and write them."""

import asyncio
import queue
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future
from dataclasses import replace
from functools import partial

from clearstack.runtime.executors.executor import running_future
from clearstack.storage.model.clip import Clip, Frame
from clearstack.storage.model.writers import Writer
from clearstack.storage.places.paths import PIPE
from clearstack.storage.store.pieces import Decoder, Piece


class PipeReader:
    """Takes the pieces of a piped input into their store, one after another."""

    def __init__(self, decoder: Decoder) -> None:
        self.for_workers = replace(decoder, frames_from=_no_frames)  # who only free pieces
        self._decoder = replace(decoder, frames_from=lambda entry: self._awaited(decoder.frames_from(entry)))
        self._writing = threading.Lock()  # which the thread holds unless it waits for the pipe

    async def decode(self, piece: Piece) -> None:
        try:
            await asyncio.wrap_future(_started(partial(self._decode, piece)))
        except asyncio.CancelledError:
            self._writing.acquire()  # for good, since the store is about to be deleted
            raise

    def _decode(self, piece: Piece) -> None:
        with self._writing:
            self._decoder.decode(piece)

    def _awaited(self, frames: Iterator[Frame]) -> Iterator[Frame]:
        while True:
            self._writing.release()
            try:
                frame = next(frames, None)
            finally:
                self._writing.acquire()
            if frame is None:
                return
            yield frame


class PipeWriter:
    """One writer for the whole output, which is handed runs of frames."""

    def __init__(self, writer: Writer, result: Clip) -> None:
        self._runs = queue.SimpleQueue[tuple[Iterator[Frame], Future[None]] | None]()
        self._writing = _started(partial(writer.write, replace(result, frames=self._frames), PIPE))

    async def write(self, frames: Iterator[Frame]) -> None:
        """Return once the pipe has taken them."""
        self._runs.put((frames, taken := running_future()))
        ends = [asyncio.wrap_future(future) for future in (taken, self._writing)]
        try:
            for ended in (await asyncio.wait(ends, return_when=FIRST_COMPLETED))[0]:
                ended.result()
        finally:
            ends[1].cancel()

    def close(self) -> None:
        self._runs.put(None)
        self._writing.result()

    def _frames(self) -> Iterator[Frame]:
        while run := self._runs.get():
            yield from run[0]
            run[1].set_result(None)


def _started(call: Callable[[], None]) -> Future[None]:
    """In a thread that nothing waits for at the end, since a pipe may block it for ever."""
    future = running_future()

    def run() -> None:
        try:
            call()
            future.set_result(None)
        except BaseException as error:  # which the future raises again
            future.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return future


def _no_frames(entry: int) -> Iterator[Frame]:
    return iter(())
