"""Decoding a video from one of the entries of its index, and holding each frame to that index."""

from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np

from clearstack.storage.formats.video.decoding import THREADS, Pictures, Video, decoded
from clearstack.storage.formats.video.demuxing import Place, packets_from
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

    def frames_from(self, entry: int) -> Iterator[Frame]:
        number = entry
        try:
            with closing(self.video.frames_of(self._pictures(entry), entry)) as frames:
                for frame in frames:
                    yield frame
                    number += 1
        except FileError as error:
            if entry and number < entry + _NEAR:
                raise self._inexact(entry) from error
            raise

    def _pictures(self, entry: int) -> Pictures:
        at = self.entries.tolist().index(entry)
        expected, count = np.sort(self.pts[self.shown])[entry:], 0
        with packets_from(self.video.path, self.demuxer, self._place(at) if at else None) as packets:
            for picture in decoded(self._restamped(packets, int(self.keys[at])), THREADS):
                if entry and not count and picture.pts is not None and picture.pts < expected[0]:
                    continue  # it leads the key frame, and belongs to the run before
                if count == len(expected) or picture.pts != expected[count]:
                    raise self._inexact(entry)
                yield picture
                count += 1
        if count < len(expected):
            raise self._inexact(entry)

    def _place(self, at: int) -> Place:
        return Place(*(int(field[at]) for field in self.places))

    def _restamped(self, packets: Iterator[Any], number: int) -> Iterator[Any]:
        """A demuxer guesses the times that a file leaves out from those that it has read before."""
        for packet in packets:
            if packet.size and number < len(self.pts):
                packet.pts, packet.duration = int(self.pts[number]), int(self.durations[number])
                number += 1
            yield packet

    def _inexact(self, entry: int) -> InexactEntryError:
        return InexactEntryError(
            f"{self.video.path} gives other frames than its packets promise, from frame {entry} on"
        )
