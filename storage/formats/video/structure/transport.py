"""Finding where an MPEG-TS has lost packets of a stream, by the counter that each of them carries.

The counter also jumps where recordings were joined, and nothing is lost there.
"""

import os
import re
from collections.abc import Iterator
from typing import BinaryIO, NamedTuple

import numpy as np

from clearstack.storage.model.layout import Array

SECOND, WRAP = 90_000, 1 << 33  # ticks of MPEG's clock, and after how many it starts again
LONGEST_PAUSE = 10  # seconds. A clock that leaps further is another recording's, unless it is over a hole.
_PACKET, _HEADER, _MARK, _COUNTS = 188, 12, 0x47, 16
_IN_STEP = re.compile(b"G(?:(.{187}G){4}|(.{191}G){4}|(.{203}G){4})", re.DOTALL)
_BLOCK, _OVERLAP = 1 << 20, 1 << 10
_WRONG, _STARTS, _ADAPTED, _LOADED, _ANEW = 0x80, 0x40, 0x20, 0x10, 0x80


class Loss(NamedTuple):
    offset: int  # of the first packet after it
    within_frame: bool  # whether the frame before has lost a part


class Continuity:
    """Follows one stream through a file."""

    def __init__(self, file: BinaryIO, pid: int, start: int = 0) -> None:
        self._file, self._pid, self._size = file, pid, file.seek(0, os.SEEK_END)
        self._offset, self._step = start, 0  # the step is 0 while no packet is known to start at the offset
        self._skipped = 0  # bytes that were no packets, since the stream's last
        self._last = np.empty((0, _PACKET), np.uint8)  # that packet
        self._openers = self._last  # the last two that started a frame
        self._table = np.zeros(1, np.uint8)  # the counter of the last table of programmes
        self._tables_since = 0  # the stream's last packet
        self._counts = False  # some muxers never do

    def losses_before(self, stop: int) -> Iterator[Loss]:
        """Those that were not given before. It may read a little further."""
        while self._offset < min(stop, self._size - _PACKET + 1):
            self._file.seek(self._offset)
            block = self._file.read(_BLOCK)
            if self._step and block[0] == _MARK:
                yield from self._follow(block)
            else:
                self._find_step(block)

    def _find_step(self, block: bytes) -> None:
        found = _IN_STEP.search(block)
        skipped = found.start() if found else max(len(block) - _OVERLAP, _PACKET)
        self._step = len(found[found.lastindex or 0]) if found else 0
        self._offset, self._skipped = self._offset + skipped, self._skipped + skipped

    def _follow(self, block: bytes) -> Iterator[Loss]:
        """Through the packets that are in step."""
        count = (len(block) - _PACKET) // self._step + 1
        packets = np.ndarray((count, _PACKET), np.uint8, block, strides=(self._step, 1))
        packets = packets[np.logical_and.accumulate(packets[:, 0] == _MARK)]
        pids = (packets[:, 1] & 0x1F).astype(int) << 8 | packets[:, 2]
        numbers = np.flatnonzero((pids == self._pid) & (packets[:, 3] & _LOADED > 0))
        offsets = self._offset + self._step * numbers
        jumps, anew = self._tables(packets, pids, numbers)
        self._offset += self._step * len(packets)
        if not len(own := packets[numbers]):
            return
        before = np.concatenate([self._last if len(self._last) else own[:1], own[:-1]])
        steps = (own[:, 3] - before[:, 3]) % _COUNTS
        self._counts |= bool((steps == 1).mean() > 0.5)
        # A packet may be sent twice, with a new time in its header.
        suspect = (steps > 1) | (
            self._counts & (steps == 0) & (own[:, _HEADER:] != before[:, _HEADER:]).any(1)
        )
        # The counter may also have come full circle: in so many bytes, or where the tables have lost some.
        after_hole = len(self._last) > 0 and self._skipped >= (_COUNTS - 1) * _PACKET
        suspect[0] |= after_hole
        opens, wrong = own[:, 1] & _STARTS > 0, own[:, 1] & _WRONG > 0
        alarmed = opens & (jumps | np.append(False, jumps[:-1]))
        for at in np.flatnonzero(suspect | wrong | alarmed):
            openers = np.concatenate([self._openers, own[:at][opens[:at]]])[-2:]
            ended = bool(
                before[at, 3] & _ADAPTED
            )  # a frame's last packet is filled up, unless it fits exactly
            if wrong[at]:
                yield Loss(int(offsets[at]) + 1, True)
            elif opens[at] and anew[at] and own[at, 3] % _COUNTS == 0:
                continue  # a muxer has started anew
            elif (after_hole and not at) or not _is_join(bytes(own[at]), openers, ended or not suspect[at]):
                yield Loss(int(offsets[at]), not (opens[at] and ended))
        self._last, self._openers = own[-1:], np.concatenate([self._openers, own[opens]])[-2:]
        self._skipped = 0

    def _tables(self, packets: Array, pids: Array, numbers: Array) -> tuple[Array, Array]:
        """For these packets: whether the next table of programmes is out of count, and whether one counted 0.

        That is the last table, or one since the stream's packet before, as where sound leads the picture.
        """
        is_table = pids == 0
        counts = np.concatenate([self._table, packets[is_table, 3] % _COUNTS])
        jumps = np.append(np.diff(counts) % _COUNTS > 1, False)
        passed = np.cumsum(is_table)[numbers]
        between = np.diff(passed, prepend=-self._tables_since, append=is_table.sum())
        self._table, self._tables_since = counts[-1:], int(between[-1])
        return jumps[passed], counts[passed] < np.maximum(between[:-1], 1)


def _is_join(packet: bytes, openers: Array, after_whole_frame: bool) -> bool:
    """Whether a packet that is out of count starts another recording, or the next segment of this one."""
    if packet[3] & _ADAPTED and packet[4] and packet[5] & _ANEW:
        return True
    if not packet[1] & _STARTS:
        return False
    times = [time for one in (*map(bytes, openers), packet) if (time := _decoding_time(one)) is not None]
    if len(times) < 2:
        return True
    step, usual = (times[-1] - times[-2]) % WRAP, (times[1] - times[0]) % WRAP
    return step > LONGEST_PAUSE * SECOND or (2 * step < 3 * usual and after_whole_frame)


def _decoding_time(packet: bytes) -> int | None:
    """Of the frame that a packet starts. It is stated apart only if it is not the time of showing."""
    header = packet[5 + packet[4] if packet[3] & _ADAPTED else 4 :]
    if len(header) < 19 or not header.startswith(b"\0\0\1") or not header[7] & 0x80:
        return None
    bits = int.from_bytes(header[14:19] if header[7] & 0x40 else header[9:14])
    return (bits >> 33 & 7) << 30 | (bits >> 17 & 0x7FFF) << 15 | bits >> 1 & 0x7FFF
