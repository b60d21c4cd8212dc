"""Writing a video's packets into a file, beside the other streams of the file that they came from."""

import heapq
import io
import itertools
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from fractions import Fraction
from typing import Any, BinaryIO

import av

from clearstack.storage.formats.video import Y4M, matroska
from clearstack.storage.formats.video.demuxing import main_stream
from clearstack.storage.formats.video.output.companions import (
    Companions,
    clock_origin,
    copy_tags,
    moved,
    moved_chapters,
)
from clearstack.storage.formats.video.output.confirming import Written
from clearstack.storage.formats.video.output.parts import Part, read_parts
from clearstack.storage.formats.video.output.track import Plan, add_video, encoded_packets
from clearstack.storage.formats.video.timing import timecodes
from clearstack.storage.formats.video.timing.cadence import Slots
from clearstack.storage.model.clip import STAMP, Clip
from clearstack.storage.model.errors import FileError

DESCRIPTIVE = ("title", "artist", "comment", "description", "copyright", "date")  # tags that people write
_BUFFERING = Fraction(7, 10)  # seconds for which a transport stream lets a player hold a packet


def mux(
    clip: Clip, file: Any, plan: Plan, parts: Sequence[Part] = (), *, trial: bool = False
) -> tuple[Written, list[str]]:
    """The frames, or else these encoded `parts`. Also returns notes on the other streams.

    `file` is a name or a binary file. A `trial` takes only the start of the other streams.
    """
    container, layout = plan.container, clip.layout
    with ExitStack() as held:
        if container == Y4M and isinstance(file, str):
            file = held.enter_context(open(file, "wb"))  # noqa: PTH123
        target, options = io.BytesIO() if container == Y4M else file, _options(plan, tagged=bool(clip.stamp))
        output = held.enter_context(av.open(target, "w", format=container.muxer, container_options=options))
        companions = Companions(output, plan, clip.container, held, trial=trial) if clip.container else None
        video = _add_streams(output, clip, plan, companions)
        _tag(output, video, clip, plan)
        written = Written((layout.width, layout.height), plan.playback.aspect, plan.encoder, video.index)
        start, packets = _video_packets(clip, parts, plan, video, written)
        slots = Slots(plan.rate, plan.playback.rate, repeats=container.muxer != "avi")
        if container.steady:
            origin, packets, written.repeated = start, slots.filled(packets), slots.repeated
        else:
            origin, packets = _on_new_clock(plan, start, packets, companions.streams if companions else [])
        others = (
            companions.packets(start if container.steady else None, lambda: slots.end) if companions else []
        )
        if companions and container.chapters:
            output.set_chapters(chapters := moved_chapters(companions.source.chapters(), origin))
            written.end = max((float(one["end"] * one["time_base"]) for one in chapters), default=0)
        output.start_encoding()
        if container == Y4M:
            file.write(_y4m_header(target.getvalue(), plan.playback.aspect))
        for packet in _interleaved(packets, *(moved(one, origin) for one in others)):
            written.note(packet)
            _write_y4m_frame(file, packet) if container == Y4M else output.mux(packet)
    return written, companions.notes if companions else []


def _options(plan: Plan, *, tagged: bool) -> dict[str, str]:
    # Without "bitexact" a muxer adds random identifiers, and without the other it moves timestamps.
    options, muxer = {"fflags": "+bitexact", "avoid_negative_ts": "disabled"}, plan.container.muxer
    if muxer == "mov" and tagged:
        options["movflags"] = "+use_metadata_tags"
    if muxer in ("mov", "mp4") and plan.rate > 1000:  # an edit list in thousandths would cut frames off
        options["movie_timescale"] = str(plan.playback.time_base.denominator)
    if muxer == "mpegts":
        options |= {"mpegts_copyts": "1", "max_delay": str(int(_BUFFERING * av.time_base))}
        options["mpegts_m2ts_mode"] = str(int(plan.container.ending in (".m2ts", ".mts")))
    if plan.container == Y4M:
        options |= {"strict": "unofficial", "flush_packets": "1"}  # the first allows more than 8 bits
    return options


def _add_streams(output: Any, clip: Clip, plan: Plan, companions: Companions | None) -> Any:
    """In the source's order, but that a steady container has its video first. Returns the video."""
    if companions is None:
        return add_video(output, clip.layout, plan)
    main = main_stream(source := companions.source)
    copy_tags(source, output)
    for stream in sorted(source.streams, key=lambda one: plan.container.steady and one.index != main.index):
        if stream.index == main.index:
            copy_tags(main, video := add_video(output, clip.layout, plan))
        else:
            companions.add(stream)
    return video


def _tag(output: Any, video: Any, clip: Clip, plan: Plan) -> None:
    container, playback, tags = plan.container, plan.playback, output.metadata
    if container.muxer == "mxf":  # which has only comments
        tags |= {f"comment_{key.lower()}": tags[key] for key in list(tags) if key.lower() in DESCRIPTIVE}
    if clip.stamp:
        for key in [key for key, text in tags.items() if text.startswith(STAMP)]:
            del tags[key]
        tags |= {container.record: clip.stamp} if container.record else {}
    if playback.timecode:
        tags["timecode"] = timecodes.label(playback.timecode, playback.rate, plan.rate)
    if playback.aspect and container.is_matroska:
        video.metadata["title"] = video.metadata.get("title", "") + matroska.ROOM


def _video_packets(
    clip: Clip, parts: Sequence[Part], plan: Plan, stream: Any, written: Written
) -> tuple[Fraction, Iterator[Any]]:
    """The second of the first frame, which the file's header needs, and the packets, as yet unmade."""
    if parts:
        packets = read_parts(parts, stream, written.encoded)
        key = next(packets)  # no frame is shown before it
        start, packets = key.pts, itertools.chain([key], packets)
    else:
        frames = clip.frames()
        if (first := next(frames, None)) is None:
            raise FileError("the input has no frame to write: check it in a player")
        resumed = replace(clip, frames=lambda: itertools.chain([first], frames))
        start, packets = first.start, encoded_packets(resumed, plan, stream, written.encoded)
    return start * plan.playback.time_base, written.sampling(packets)


def _on_new_clock(
    plan: Plan, start: Fraction, packets: Iterator[Any], others: list[Any]
) -> tuple[Fraction, Iterator[Any]]:
    """The second of the input that is 0 in the output, and the video's packets from there."""
    origin = clock_origin(start, tick := plan.playback.time_base, others)
    if plan.container.muxer == "mpegts":  # which has no time before 0, and a clock behind its packets'
        first = next(packets)
        origin = (min(origin, first.dts * first.time_base) - 2 * _BUFFERING) // tick * tick
        packets = itertools.chain([first], packets)
    return origin, moved(packets, origin)


def _interleaved(*streams: Iterator[Any]) -> Iterator[Any]:
    """In order of time, so that the muxer never has to hold one stream back."""
    return iter(heapq.merge(*streams[1:], streams[0], key=_seconds))


def _seconds(packet: Any) -> float:
    return (packet.dts or packet.pts or 0) * float(packet.time_base)


def _y4m_header(muxers: bytes, aspect: Fraction | None) -> bytes:
    """PyAV cannot give the aspect to the muxer."""
    return muxers.replace(b" A0:0 ", b" A%d:%d " % aspect.as_integer_ratio()) if aspect else muxers


def _write_y4m_frame(file: BinaryIO, packet: Any) -> None:
    file.write(b"FRAME\n")
    file.write(packet)
    file.flush()
