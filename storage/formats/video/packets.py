"""A table of a video's packets, and what they show of damage."""

import re
from array import array
from collections.abc import Iterable, Iterator
from fractions import Fraction
from typing import Any, NamedTuple

import av
import numpy as np

from clearstack.storage.formats.video.decoding import EDITED, Video, damaged_at
from clearstack.storage.formats.video.structure.bitstreams import KeyFrames, is_garbled, is_hidden_vp8
from clearstack.storage.formats.video.structure.demuxing import (
    demuxed,
    demuxer_of,
    main_stream,
    open_container,
)
from clearstack.storage.formats.video.structure.flaws import Flaws
from clearstack.storage.formats.video.structure.losses import Damage
from clearstack.storage.formats.video.structure.transport import LONGEST_PAUSE, Continuity
from clearstack.storage.formats.video.structure.wholeness import is_broken_before, whole_packets
from clearstack.storage.formats.video.timing.stamps import UNKNOWN
from clearstack.storage.model.errors import DamagedVideoError
from clearstack.storage.model.layout import Array

_COLUMNS = ("pts", "duration", "position", "size", "time", "hidden", "key", "alone")
_STATING_LENGTH = (*EDITED, "flv", "asf")
_READ_SHARE = 0.9  # of a file, at least, ends with its last packet
_MOST_FRAMES = 1 << 24
_LONGEST_HEADER = 48  # bytes between two packets, with the header of a cluster


class Survey(NamedTuple):
    packets: Array  # a row for each, in the order of decoding
    tabled: int  # how many the file's own table lists
    damage: Damage


def survey_of(video: Video, container: Any) -> Survey:
    """Raises at damage, unless that is to be concealed. Only then is the file read a second time."""
    if not video.damaged:
        stream = main_stream(container)
        tabled = len(stream.index_entries)  # reading adds to them
        try:
            with whole_packets(video.path, container, stream, from_start=True) as whole:
                return Survey(_table(video, whole, stream.codec_context), tabled, Damage())
        except DamagedVideoError:
            if not video.conceal:
                raise
    with open_container(video.path, damaged=True) as again:
        return _Inquiry(video, again).survey()


def _table(video: Video, packets: Iterable[Any], context: Any) -> Array:
    rows, key_frames, is_vp8 = array("q"), KeyFrames(context), context.codec.canonical_name == "vp8"
    try:
        for packet in packets:
            if size := packet.size:
                pts, dts, position, key = packet.pts, packet.dts, packet.pos, packet.is_keyframe
                pts = UNKNOWN if pts is None else pts
                hidden = packet.is_discard or (is_vp8 and is_hidden_vp8(packet))
                rows.extend((pts, packet.duration or 0, -1 if position is None else position, size))
                alone = key and key_frames.stands_alone(packet)
                rows.extend((pts if dts is None else dts, hidden, key, alone))
    except av.FFmpegError as error:
        raise damaged_at(video.path, len(rows) // len(_COLUMNS), error) from error
    return np.frombuffer(rows, [(name, np.int64) for name in _COLUMNS])


class _Inquiry:
    """Reads what is left of a damaged file."""

    def __init__(self, video: Video, container: Any) -> None:
        self._video, self._container, self._demuxer = video, container, demuxer_of(container)
        self._stream, self._flawed, self._breaks = main_stream(container), set[int](), set[int]()
        self._reached = 0  # the end of the last packet of any stream

    def survey(self) -> Survey:
        tabled = len(self._stream.index_entries)
        packets = _table(self._video, self._noted(), self._stream.codec_context)
        if self._demuxer == "mpegts":
            self._note_losses(packets)
        elif self._demuxer == "mpeg":  # whose positions are too rough to tell, and whose rate is constant
            self._breaks = set(range(len(packets)))
        elif self._demuxer == "avi" or (self._demuxer == "mov" and not self._is_in_fragments):
            self._breaks = set()  # its table has every frame, and without one no frame has a time of its own
        if (first := self._first(packets)) is not None and self._demuxer == "mpegts":
            # Without their headers, the frames up to the next key frame may be parsed as fewer.
            self._breaks.update(range(1, int(np.argmax(packets["key"])) + 1))
        if (end := self._end(first, len(packets) < tabled)) is not None:
            self._breaks.add(len(packets))
        packets["alone"][sorted(self._flawed)] = False
        damage = Damage(frozenset(self._flawed), frozenset(self._breaks), first, end, True)
        return Survey(packets, tabled, damage)

    @property
    def _is_in_fragments(self) -> bool:
        return bool(self._stream.frames < len(self._stream.index_entries))

    def _noted(self) -> Iterator[Any]:
        """The video's packets. Bytes that are in no stream's packet were skipped by the demuxer."""
        context, number = self._stream.codec_context, 0
        flaws = Flaws(context, self._container.format.name)
        for packet in demuxed(self._container, damaged=True):
            if packet.pos is not None:
                if self._reached and packet.pos - self._reached > _LONGEST_HEADER:
                    self._breaks.add(number)
                self._reached = packet.pos + packet.size
            if packet.size and packet.stream.index == self._stream.index:
                if flaws.of(packet) or is_garbled(packet, context):
                    self._flawed.add(number)
                number += 1
                yield packet

    def _note_losses(self, packets: Array) -> None:
        positions, self._breaks = np.maximum.accumulate(packets["position"]), set()
        with self._video.path.open("rb") as file:
            for loss in Continuity(file, self._stream.id).losses_before(self._container.size):
                self._breaks.add(number := int(np.searchsorted(positions, loss.offset)))
                if loss.within_frame and number:
                    self._flawed.add(number - 1)
        if self._video.incomplete:  # it ends in zeros
            self._breaks.add(len(packets))
            self._flawed.add(len(packets) - 1)

    def _first(self, packets: Array) -> int | None:
        """When the frames start, if that may be before any decodes. A stream that was only cut lacks none."""
        edited, tick = self._demuxer in EDITED, self._video.playback.time_base
        number = 0 if edited else int(np.argmax(packets["key"]))
        if self._demuxer == "mpeg":  # where a hole can hide a key frame, and leave the framing whole
            number = min([number, *self._flawed])
        opener = packets[number]
        if opener["pts"] == UNKNOWN:
            return None
        is_tabled = self._demuxer in ("mov", "avi")
        if not is_tabled and is_broken_before(self._video.path, self._demuxer, int(opener["position"])):
            together = round(Fraction(self._container.start_time or 0, av.time_base) / tick)
            first = 0 if edited else together  # a broadcast's clock starts anywhere, so its sound must tell
            if 0 <= (int(opener["pts"]) - first) * tick <= LONGEST_PAUSE:
                return first
        if number in self._flawed or (edited and opener["key"]):
            shown = packets["pts"][number:][packets["hidden"][number:] == 0]
            return max(int(opener["pts"]), int(shown.min()))
        return None

    def _end(self, first: int | None, lacks_packets: bool) -> int | None:
        """As the file states it. The end of all streams serves only where the video's must be missing."""
        stream, tick = self._stream, self._video.playback.time_base
        if self._demuxer == "mov":
            return self._video.end if lacks_packets else None
        if self._demuxer == "avi":  # a live one states a huge number
            return int(stream.frames) if 0 < stream.frames < _MOST_FRAMES else None
        if self._demuxer == "mxf":  # whose first frame is late where its table is lost
            return (first or 0) + self._video.end - self._video.start
        if stated := re.fullmatch(r"(\d+):(\d+):(\d+\.?\d*)", stream.metadata.get("DURATION", "")):
            seconds = 3600 * int(stated[1]) + 60 * int(stated[2]) + Fraction(stated[3])
            if seconds * av.time_base <= (self._container.duration or 0) + 1000:  # else it is a longer file's
                return round(seconds / tick)
        stops_early = self._video.incomplete or self._reached < _READ_SHARE * self._container.size
        if stops_early and self._demuxer in _STATING_LENGTH and self._container.duration:
            return round(Fraction(self._container.duration, av.time_base) / tick)
        return None
