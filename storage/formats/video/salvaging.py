"""Decoding damaged packets, so that each time gives the same pictures."""

from collections.abc import Iterable, Iterator
from fractions import Fraction
from typing import Any, cast

import av

from clearstack.storage.formats.video.decoding import PICKY, Picture
from clearstack.storage.formats.video.pixels import filter_graph
from clearstack.storage.formats.video.structure.losses import Damage
from clearstack.storage.formats.video.timing.joins import Joins

_SILENT = ("hevc", "mjpeg")  # whose decoders flag no frame, and fail only if they are picky


class Salvage:
    """One run of a decoder that has seen nothing before.

    It has one thread, since several conceal by what the others have done so far.
    """

    def __init__(self, damage: Damage, *, picky: bool, joins: Joins | None = None) -> None:
        self._damage, self._picky, self._joins = damage, picky, joins
        self.troubles = set[int]()  # the numbers of the packets so far that were damaged, or followed a break
        self.refused = set[int]()  # and of those that the decoder did not take

    def pictures(self, packets: Iterable[Any], first: int = 0) -> Iterator[tuple[int, Picture]]:
        """Each with the number of its packet."""
        context, judge, times, flawed = None, None, dict[int, int | None](), set(self._damage.flawed)

        def taken(packet: Any) -> list[tuple[int, Picture]] | None:
            if (frames := frames_or_none(context, packet)) is None:
                return None
            pictures = []
            for frame in frames:
                if (own := frame.pts) is not None:
                    if concealed := frame.is_corrupt or own in flawed:
                        self.troubles.add(own)
                    pictures.append((own, Picture(copy := _copied(frame), concealed)))
                    copy.pts = times.pop(own, None)
            return pictures

        for number, packet in enumerate((packet for packet in packets if packet.size), first):
            if context is None:
                context = packet.stream.codec_context
                context.thread_count, judge = 1, _judge_like(context) if self._picky else None
            if self._joins and self._joins.at(packet):
                yield from taken(None) or ()
                context.flush_buffers()
            times[number], packet.pts = packet.pts, number  # which the frame takes with it
            if judge and frames_or_none(judge, packet) is None:
                flawed.add(number)
            # Some decoders would paint a frame of zeros.
            blank = number in flawed and not bytes(packet).strip(b"\0")
            if (pictures := None if blank else taken(packet)) is None:
                flawed.add(number)
                self.refused.add(number)
            if number in flawed or number in self._damage.breaks:
                self.troubles.add(number)
            yield from pictures or ()
        if context:
            yield from taken(None) or ()


def can_be_picky(context: Any, keys: Iterable[Any]) -> bool:
    """Whether that shows more damage. It does not if an encoder's quirk fails all these key frames."""
    return context.codec.canonical_name in _SILENT and any(
        frames_or_none(_judge_like(context), packet) is not None for packet in keys
    )


def _judge_like(context: Any) -> Any:
    """A second decoder. One that is picky gives up on a frame, and so is good only for finding damage."""
    judge: Any = av.CodecContext.create(context.name, "r")
    judge.extradata, judge.width, judge.height = context.extradata, context.width, context.height
    judge.thread_count, judge.options = 1, dict(PICKY)
    return judge


def frames_or_none(context: Any, packet: Any) -> list[av.VideoFrame] | None:
    """What a decoder gives for a packet, unless it fails."""
    try:
        frames: list[av.VideoFrame] = context.decode(packet)
    except av.FFmpegError as error:
        if isinstance(error, MemoryError):
            raise
        return None
    return frames


def _copied(frame: av.VideoFrame) -> av.VideoFrame:
    """What a decoder does not reach shows what its buffer held before. So it gets each back at once."""
    size = {"width": frame.width, "height": frame.height}
    graph = filter_graph("copy", "", format=frame.format, time_base=Fraction(1), **size)
    graph.push(frame)
    return cast("av.VideoFrame", graph.pull())
