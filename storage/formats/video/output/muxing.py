"""Writing a video's packets into a file, beside the other streams of the file that they came from."""

import heapq
import io
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from fractions import Fraction
from pathlib import Path
from typing import Any

import av

from clearstack.storage.formats.video import Y4M
from clearstack.storage.formats.video.damaged_sound import blaming_sound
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
from clearstack.storage.formats.video.structure import matroska
from clearstack.storage.formats.video.structure.demuxing import main_stream
from clearstack.storage.formats.video.timing import timecodes
from clearstack.storage.formats.video.timing.cadence import Slots
from clearstack.storage.model.clip import STAMP, Clip
from clearstack.storage.model.errors import FileError

Packets = Iterator[Any]

DESCRIPTIVE = ("title", "artist", "comment", "description", "copyright", "date")  # tags that people write
_BUFFERING = Fraction(7, 10)  # seconds for which a transport stream lets a player hold a packet


def mux(
    clip: Clip, file: Any, plan: Plan, parts: Sequence[Part] = (), *, trial: bool = False
) -> tuple[Written, list[str]]:
    """The frames, or else these encoded `parts`. Also returns notes on the other streams.

    `file` is an absolute path or a binary file. A `trial` takes only the start of the other streams.
    """
    container, layout, source, conceals = plan.container, clip.layout, clip.container, bool(clip.concealing)
    with blaming_sound(None if conceals else source), ExitStack() as held:
        options = _options(plan, tagged=bool(clip.stamp))
        target = io.BytesIO() if container == Y4M else file
        output = held.enter_context(av.open(target, "w", format=container.muxer, container_options=options))
        companions = (
            Companions(output, plan, source, held, conceals=conceals, trial=trial) if source else None
        )
        video = _add_streams(output, clip, plan, companions)
        _tag(output, video, clip, plan)
        written = Written((layout.width, layout.height), plan.playback.aspect, plan.encoder, video.index)
        start, packets = _video_packets(clip, parts, plan, video, written)
        if container.steady:
            runs = _at_one_rate(plan, start, packets, companions, written)
        else:
            runs = _on_new_clock(output, plan, start, packets, companions, written)
        output.start_encoding()
        write = _start_y4m(file, target.getvalue(), plan, held) if container == Y4M else output.mux
        for packet in _interleaved(*runs):
            written.note(packet)
            write(packet)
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
) -> tuple[Fraction, Packets]:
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


def _at_one_rate(
    plan: Plan, start: Fraction, packets: Packets, companions: Companions | None, written: Written
) -> list[Packets]:
    """The video's packets and the others', all from the first frame on."""
    slots = Slots(plan.rate, plan.playback.rate, repeats=plan.container.muxer != "avi")
    written.repeated, others = (
        slots.repeated,
        companions.packets(start, lambda: slots.end) if companions else [],
    )
    return [slots.filled(packets), *(moved(run, start) for run in others)]


def _on_new_clock(
    output: Any,
    plan: Plan,
    start: Fraction,
    packets: Packets,
    companions: Companions | None,
    written: Written,
) -> list[Packets]:
    """The video's packets and the others'. The chapters move with them."""
    origin = clock_origin(start, tick := plan.playback.time_base, companions.streams if companions else [])
    if plan.container.muxer == "mpegts":  # which has no time before 0, and a clock behind its packets'
        first = next(packets)
        origin = (min(origin, first.dts * first.time_base) - 2 * _BUFFERING) // tick * tick
        packets = itertools.chain([first], packets)
    if companions and plan.container.chapters:
        output.set_chapters(chapters := moved_chapters(companions.source.chapters(), origin))
        written.end = max((float(one["end"] * one["time_base"]) for one in chapters), default=0)
    return [moved(run, origin) for run in (packets, *(companions.packets() if companions else []))]


def _interleaved(video: Packets, *others: Packets) -> Iterable[Any]:
    """In order of time, so that the muxer never has to hold one stream back."""
    return heapq.merge(*others, video, key=_seconds)


def _seconds(packet: Any) -> float:
    return (packet.dts or packet.pts or 0) * float(packet.time_base)


def _start_y4m(target: Any, header: bytes, plan: Plan, held: ExitStack) -> Callable[[Any], None]:
    """PyAV cannot give the aspect to the muxer, which so makes only the header. Returns a frame's writer."""
    file = held.enter_context(target.open("wb")) if isinstance(target, Path) else target
    aspect = plan.playback.aspect
    file.write(header.replace(b" A0:0 ", b" A%d:%d " % aspect.as_integer_ratio()) if aspect else header)

    def write(packet: Any) -> None:
        file.writelines([b"FRAME\n", packet])
        file.flush()

    return write
