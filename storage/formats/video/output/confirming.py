"""Confirming that a written video holds what was encoded, before it is published.

While frames are encoded, a few leave a sketch. The file's packets are then counted, and those few decoded.
"""

import zlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

import av
import numpy as np

from clearstack.storage.formats.video.output.encoding import Encoder
from clearstack.storage.formats.video.pixels import pixel_layout, planar_views
from clearstack.storage.formats.video.structure.demuxing import open_container
from clearstack.storage.formats.video.structure.wholeness import refuse_incomplete
from clearstack.storage.model.errors import FileError

_OPENING = 4  # frames at the start, which are the cheapest to decode and include predicted ones
_SKETCH_GRID, _SMALLEST_CELL = 4, 16
_DECODED_SHARE = 0.02  # of the frames, besides an allowance in pixels that costs next to nothing
_THINNEST = 3  # FFmpeg ignores an aspect that would leave less than a pixel
_FREE_PIXELS = 1 << 21
_SPACING = 1.05  # each sample lies this much further in than the last, which bounds their number
_ROUNDING = 0.002  # seconds: Matroska and MP4's edit lists count in thousandths
_SLACK_SECONDS = 1  # muxers differ in how long they let the last frame last, and where sound starts


class Sketch(NamedTuple):
    """What is kept of a frame, to know it again."""

    means: list[float]  # of a few cells of each plane, on a scale of 255
    checksum: int

    @staticmethod
    def of(frame: av.VideoFrame) -> "Sketch":
        layout = pixel_layout(frame.format.name, 1, frame.height, frame.width)
        means, checksum, scale = [], 0, 2.0 ** (8 - (layout.depth or 8))
        for number, plane in enumerate(planar_views(frame, layout)):
            checksum = zlib.crc32(np.ascontiguousarray(plane).data, checksum)
            if number < 3:  # not every decoder gives the opacity
                means += [scale * float(cell.mean()) for cell in _cells(plane)]
        return Sketch(means, checksum)


def _cells(plane: Any) -> list[Any]:
    down, across = (min(max(side // _SMALLEST_CELL, 1), _SKETCH_GRID) for side in plane.shape)
    return [cell for band in np.array_split(plane, down) for cell in np.array_split(band, across, axis=1)]


@dataclass
class Encoded:
    """The frames that went to the encoder: their number, and sketches of some by their starts."""

    count: int = 0
    sketches: dict[int, Sketch] = field(default_factory=dict)

    def note(self, frame: av.VideoFrame) -> None:
        step = 1 << max(self.count.bit_length() - 4, 6)  # sketches grow rarer as the video goes on
        if self.count < _OPENING or self.count % step == 0:
            self.sketches[frame.pts or 0] = Sketch.of(frame)
        self.count += 1


class _Sample(NamedTuple):
    key: int  # the number of the packet that decoding must start from
    packet: int
    sketch: Sketch


@dataclass
class Written:
    """What went into a file. Times are in seconds, on the file's clock."""

    size: tuple[int, int]
    aspect: Fraction | None
    encoder: Encoder
    stream: int  # the video's index
    encoded: Encoded = field(default_factory=Encoded)
    first: float | None = None  # the start of the first frame
    last: float = 0  # and of the last
    end: float = 0  # of all streams and chapters
    lead: float = 0  # when decoding starts, if that is before 0
    samples: list[_Sample] = field(default_factory=list)
    repeated: set[int] = field(default_factory=set)  # the numbers of the packets that only fill a pause

    def sampling(self, packets: Iterable[Any]) -> Iterator[Any]:
        """Pass the video's packets on, and choose the sketched frames that are cheap to decode."""
        allowance = max(
            _FREE_PIXELS / (self.size[0] * self.size[1]), 1 if self.encoder.intra else 2 * _OPENING
        )
        key, key_start, paid = 0, None, -1
        for number, packet in enumerate(packets):
            if packet.is_keyframe:
                key, key_start = number, packet.pts
            sketch, cost = self.encoded.sketches.pop(packet.pts, None), number - max(key - 1, paid)
            leading = key_start is None or packet.pts < key_start  # it needs frames from before its key frame
            due = number < 4 * _OPENING or number >= paid * _SPACING
            if sketch and due and not leading and cost <= allowance + _DECODED_SHARE * number:
                self.samples.append(_Sample(key, number, sketch))
                allowance, paid = allowance - cost, number
            yield packet

    def note(self, packet: Any) -> None:
        """Called for each packet of any stream, as it goes to the muxer."""
        if packet.pts is None:
            return
        tick = float(packet.time_base)
        start = packet.pts * tick
        self.end = max(self.end, start + (packet.duration or 0) * tick)
        self.lead = min(self.lead, (packet.dts or 0) * tick)
        if packet.stream.index == self.stream:
            self.first = start if self.first is None else min(self.first, start)
            self.last = max(self.last, start)


def confirm(path: Path, written: Written) -> None:
    try:
        refuse_incomplete(path)
        with open_container(path) as container:
            fault = _fault(container, written)
    except av.FFmpegError as error:
        fault = f"it cannot be decoded ({error.strerror})"
    except FileError as error:
        fault = f"it is incomplete ({str(error).rpartition(': ')[0]})"
    if fault:
        other = "" if written.encoder.name == "rawvideo" else ", or choose another --codec"
        raise FileError(
            f"the video that {written.encoder.name} wrote is wrong, and is not kept: {fault}. "
            f"Check the disk and run this again{other}"
        )


def shape_fault(stream: Any, written: Written) -> str | None:
    if (size := (stream.codec_context.width, stream.codec_context.height)) != written.size:
        return "its frames are {}x{}, not {}x{}".format(*size, *written.size)
    aspect = stream.sample_aspect_ratio or 1
    if min(size) > _THINNEST and abs(aspect / (written.aspect or 1) - 1) > 1e-3:
        return f"its pixels have an aspect of {aspect}, not {written.aspect or 1}"
    return None


def _fault(container: Any, written: Written) -> str | None:
    stream = container.streams[written.stream]
    if fault := shape_fault(stream, written):
        return fault
    count, first, last, comparison = 0, None, 0, _Comparison(stream, written)
    packets = (packet for packet in container.demux(stream) if packet.size and not packet.is_discard)
    for number, packet in enumerate(packets):
        start = (
            packet.dts if container.format.name == "avi" else packet.pts
        )  # which FFmpeg only guesses there
        last, first = max(last, start), start if first is None else min(first, start)
        if number not in written.repeated:
            if fault := comparison.offer(count, packet):
                return fault
            count += 1
    if count != written.encoded.count or first is None or written.first is None:
        return f"it has {count} frames, not {written.encoded.count}"
    begins, ends = first * stream.time_base, last * stream.time_base
    if max(abs(begins - written.first), abs(ends - written.last)) > _ROUNDING:
        times = map(float, (begins, ends, written.first, written.last))
        return "its frames run from {:.3f} to {:.3f} s, not from {:.3f} to {:.3f}".format(*times)
    duration = (container.duration or 0) / av.time_base
    least = written.last if container.format.name.startswith("matroska") else 0  # MP4 counts decoding times
    if not least - _SLACK_SECONDS <= duration <= written.end - written.lead + _SLACK_SECONDS:
        return f"it lasts {duration:.1f} s, not {written.end:.1f}"
    return None


class _Comparison:
    """Decodes the packets that lead to the samples, and no others."""

    def __init__(self, stream: Any, written: Written) -> None:
        self._context, self._encoder = stream.codec_context, written.encoder
        self._left = written.samples[::-1]
        self._awaited: dict[int, _Sample] = {}  # by the number that their packets carry as a time

    def offer(self, number: int, packet: Any) -> str | None:
        if not self._left or number < (sample := self._left[-1]).key:
            return None
        packet.pts = number  # two frames can share a rounded time
        if number == sample.packet:
            self._awaited[number] = self._left.pop()
        frames = self._context.decode(packet)
        if finished := not self._left or self._left[-1].key != sample.key:
            frames += self._context.decode(None)
            self._context.flush_buffers()
        for frame in frames:
            if (awaited := self._awaited.pop(frame.pts, None)) and not self._matches(frame, awaited.sketch):
                return f"a frame near number {awaited.packet} decodes to another picture"
        return (
            f"a frame near number {min(self._awaited)} does not decode"
            if finished and self._awaited
            else None
        )

    def _matches(self, frame: av.VideoFrame, encoded: Sketch) -> bool:
        decoded = Sketch.of(frame)
        if not self._encoder.tolerance:
            return decoded.checksum == encoded.checksum
        # In a tiny frame, one column that a codec drops moves the means.
        tolerance = self._encoder.tolerance * max(2 * _SMALLEST_CELL / (frame.width * frame.height) ** 0.5, 1)
        if len(decoded.means) != len(encoded.means):  # as where grey decodes to RGB
            return bool(abs(np.mean(decoded.means) - np.mean(encoded.means)) <= tolerance)
        return bool(np.abs(np.subtract(decoded.means, encoded.means)).mean() <= tolerance)
