"""The timestamps of all packets of a file, which one pass reads without decoding."""

from array import array
from typing import Any, NamedTuple

import numpy as np

from clearstack.storage.formats.video.structure.demuxing import demuxed
from clearstack.storage.formats.video.structure.transport import WRAP
from clearstack.storage.model.layout import Array

UNKNOWN = -(1 << 63)
_COLUMNS = 8
_ADTS_SYNC, _ADTS_FORM = 0xFFF, 0x3DC0  # in its first 4 bytes: the bits for the rate and the channels


class Stamps(NamedTuple):
    """Of the packets of one stream that are not empty, in the file's order. Times are in its own ticks."""

    dts: Array
    pts: Array
    durations: Array
    places: Array  # which rise through the file
    sizes: Array
    keys: Array
    shown: Array  # whether a packet is more than a lead-in for its decoder
    changes: bool  # whether it is AAC of several rates or layouts, which only a broadcast can hold


def stamps_of(container: Any) -> dict[int, Stamps]:
    """By the index of each stream that has times. The container must be newly opened."""
    rows = {stream.index: array("q") for stream in container.streams}
    playlist = container.format.name == "hls"  # whose bytes are counted anew in each file
    for number, packet in enumerate(demuxed(container, damaged=True)):  # it is for decoding to refuse damage
        if packet.size:
            known = packet.dts, packet.pts, number if playlist else packet.pos
            row = rows[packet.stream.index]
            row.extend(UNKNOWN if value is None else value for value in known)
            row.extend(
                (packet.duration or 0, packet.size, packet.is_keyframe, packet.is_discard, _form(packet))
            )
    tables = {index: np.frombuffer(row, np.int64).reshape(-1, _COLUMNS).T for index, row in rows.items()}
    return {index: _completed(table) for index, table in tables.items() if (table[:2] != UNKNOWN).any()}


def _form(packet: Any) -> int:
    if packet.stream.type != "audio" or packet.stream.name != "aac":
        return 0
    header = int.from_bytes(memoryview(packet)[:4])
    return header & _ADTS_FORM if header >> 20 == _ADTS_SYNC else 0


def _completed(table: Array) -> Stamps:
    """A packet with no time follows the one before, and one with no place lies where that does."""
    dts, pts, places, durations, sizes, keys, hidden, forms = table
    dts = pts if (dts == UNKNOWN).all() else dts
    if 1 < len(known := np.flatnonzero(dts != UNKNOWN)) < len(dts) and not durations.any():
        durations = np.full_like(dts, np.median(np.diff(dts[known]) / np.diff(known)))
    elapsed, timed = np.cumsum(durations) - durations, _latest_known(dts)
    dts = dts[timed] + elapsed - elapsed[timed]
    pts = np.where(pts == UNKNOWN, dts, pts)
    changes = len(np.unique(forms[forms > 0])) > 1
    return Stamps(dts, pts, durations, np.maximum.accumulate(places), sizes, keys > 0, hidden == 0, changes)


def _latest_known(values: Array) -> Array:
    """For each, the number of the last known one up to it, or else of the first."""
    known = values != UNKNOWN
    return np.maximum.accumulate(np.where(known, np.arange(len(values)), np.argmax(known)))


def wrapped(step: Any) -> Any:
    """The shortest way from one time of MPEG's clock to another, given their difference."""
    return (step + WRAP // 2) % WRAP - WRAP // 2
