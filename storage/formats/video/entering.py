"""Decoding a video from one of the entries of its index, and holding each frame to that index."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import av
import numpy as np

from clearstack.storage.formats.video.decoding import Pictures, Video, bad_data, decoded, intact
from clearstack.storage.formats.video.structure.demuxing import Place, packets_from
from clearstack.storage.formats.video.structure.losses import Damage
from clearstack.storage.model.clip import Frame
from clearstack.storage.model.errors import FileError, InexactEntryError
from clearstack.storage.model.layout import Array

_NEAR = 16  # frames from an entry, within which a fault may come of entering there


@dataclass(frozen=True, eq=False)
class Entrances:
    """What a worker needs of a video's packets."""

    video: Video
    demuxer: str
    # For each packet, in the order of decoding:
    pts: Array
    durations: Array
    shown: Array  # whether it gives a frame
    # For each entry:
    entries: Array  # the number of its frame
    keys: Array  # and of its packet
    places: tuple[Array, ...]  # the fields of that packet's `Place`
    # For the whole:
    lost: Array  # the times of the frames that have no packet
    damage: Damage
    picky: bool  # whether its decoder is

    @property
    def length(self) -> int:
        return int(self.shown.sum()) + len(self.lost)

    @cached_property
    def starts(self) -> Array:
        """The times of all frames."""
        return np.union1d(self.pts[self.shown], self.lost)

    def frames_from(self, entry: int) -> Iterator[Frame]:
        number = entry
        try:
            with closing(self.video.frames_of(self.pictures(self.at(entry)), entry)) as frames:
                for frame in frames:
                    yield frame
                    number += 1
        except FileError as error:
            if entry and number < entry + _NEAR:
                raise self.inexact(entry) from error
            raise

    def at(self, number: int) -> int:
        """Which of the entries is the last up to this frame."""
        return int(np.searchsorted(self.entries, number, "right")) - 1

    def pictures(self, at: int) -> Pictures:
        """From one of the entries on, up to any damage."""
        with self.packets(at) as packets:
            undamaged = self._undamaged(packets, int(self.keys[at]))
            frames = decoded(undamaged, self.video.steady_threads, picky=self.picky)
            yield from intact(self._expected(frames, int(self.entries[at])))

    @contextmanager
    def packets(self, at: int) -> Iterator[Iterator[Any]]:
        place = self._place(at) if at else None
        with packets_from(self.video.path, self.demuxer, place, self.damage.found) as packets:
            yield self._restamped(packets, int(self.keys[at]))

    def _expected(self, frames: Iterator[av.VideoFrame], entry: int) -> Iterator[av.VideoFrame]:
        expected, count = self.starts[entry:], 0
        for frame in frames:
            if entry and not count and frame.pts is not None and frame.pts < expected[0]:
                continue  # it leads the key frame, and belongs to the run before
            if count == len(expected) or frame.pts != expected[count]:
                raise self.inexact(entry)
            yield frame
            count += 1
        if count < len(expected):
            raise self.inexact(entry)

    def _undamaged(self, packets: Iterator[Any], first: int) -> Iterator[Any]:
        for number, packet in enumerate(packets, first):
            if number in self.damage.flawed:
                raise bad_data()
            yield packet

    def _place(self, at: int) -> Place:
        return Place(*(int(field[at]) for field in self.places))

    def _restamped(self, packets: Iterator[Any], number: int) -> Iterator[Any]:
        """A demuxer guesses the times that a file leaves out from those that it has read before."""
        for packet in packets:
            if packet.size and number < len(self.pts):
                packet.pts, packet.duration = int(self.pts[number]), int(self.durations[number])
                number += 1
            yield packet

    def inexact(self, entry: int) -> InexactEntryError:
        return InexactEntryError(
            f"{self.video.path} gives other frames than its packets promise, from frame {entry} on"
        )
