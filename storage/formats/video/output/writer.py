"""Encoding frames into a video file, beside the other streams of the file that they came from."""

import io
import itertools
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from fractions import Fraction
from functools import partial
from pathlib import Path
from typing import Any

import av
import numpy as np

from clearstack.storage.formats.video import CONTAINERS, pixels
from clearstack.storage.formats.video.damaged_sound import blaming_sound, without_damage
from clearstack.storage.formats.video.demuxing import main_stream, open_container
from clearstack.storage.formats.video.description import PROGRESSIVE
from clearstack.storage.formats.video.output.companions import (
    Carrier,
    add_companion,
    clock_origin,
    copy_tags,
    moved,
    moved_chapters,
)
from clearstack.storage.formats.video.output.confirming import Encoded, Written, confirm
from clearstack.storage.formats.video.output.encoding import THREADS, Encoder, choose_encoder
from clearstack.storage.formats.video.output.parts import Part, read_parts, write_part
from clearstack.storage.formats.video.structure import matroska
from clearstack.storage.model.choices import Destination, Encoding
from clearstack.storage.model.clip import Clip, Frame, Playback
from clearstack.storage.model.errors import FileError
from clearstack.storage.model.layout import Layout, shrunk
from clearstack.storage.model.writers import Extent, Parts, Writer

_DEFAULT_RATE = Fraction(25)
_BOTTOM_FIRST = (3, 5)
_MATROSKA = ("matroska", "webm")
_TRIAL_PACKETS = 50
_LAGGING, _LAG = ("libx264", "libx265"), 2  # encoders that decode a frame so many frames ahead of its time


def video_writer(clip: Clip, to: Destination) -> Writer:
    container, asked = CONTAINERS[to.path.suffix.lower()], to.encoding
    notes, encoder = _try_video(clip, container, asked), choose_encoder(clip.layout, container, asked)
    write = partial(_write_confirmed, container, asked)
    return Writer(
        write, notes, encoder.memory, in_parts=partial(_in_parts, container, asked), open_ended=True
    )


def _in_parts(container: str, asked: Encoding, _description: Clip, folder: Path) -> Parts:
    def write(clip: Clip, frames: range) -> list[Extent]:
        return [_encode_part(container, asked, clip, Part.of(folder, frames).path)]

    def join(clip: Clip, parts: Sequence[range]) -> Path:
        (path := folder / "unfinished").unlink(missing_ok=True)
        _write_confirmed(container, asked, clip, path, [Part.of(folder, frames) for frames in parts])
        return path

    return Parts(write, join)


def _write_confirmed(
    container: str, asked: Encoding, clip: Clip, path: Path, parts: Sequence[Part] = ()
) -> None:
    with _writing():
        written, _ = _write(clip, str(path.resolve()), container, asked, trial=False, parts=parts)
    if written.aspect and container in _MATROSKA:
        width, height = written.size
        matroska.set_display_size(path, written.aspect * width / height, height)
    confirm(path, written)


def _try_video(clip: Clip, container: str, asked: Encoding) -> list[str]:
    """Encode one blank frame in memory, so that what would fail after the work fails now. Returns notes."""
    layout = clip.layout
    if asked.rate and clip.playback:
        raise FileError("--fps is for frames that have no timing, and this input has its own: leave it out")
    boxes = [shrunk(layout.box, layout.steps(channel)) for channel in range(layout.channels)]
    blank = Frame([np.zeros((y.stop, x.stop), layout.dtype) for _, y, x in boxes], 0)
    encoder = choose_encoder(layout, container, asked)
    held = pixels.pixel_layout(encoder.pixel_format, 1, 1, 1).depth or 8
    if clip.gain and held < (layout.depth or 8):
        raise FileError(
            f"{encoder.name} would write {held} bits of the {layout.depth} that were asked for: "
            f"give --bits {held}, or write a .mkv with --codec ffv1"
        )
    try:
        _, notes = _write(
            replace(clip, frames=lambda: iter([blank])), io.BytesIO(), container, asked, trial=True
        )
    except (av.FFmpegError, ValueError) as error:
        raise FileError(
            f"{encoder.name} cannot write {layout.width}x{layout.height} {encoder.pixel_format} "
            f"into {container} ({getattr(error, 'strerror', error)}): "
            "write a .mkv, with --codec ffv1 if need be"
        ) from error
    return notes


def _encode_part(container: str, asked: Encoding, clip: Clip, path: Path) -> Extent:
    """The encoder is set up by the container that the part will go into."""
    playback, encoder = _playback(clip, asked)[0], choose_encoder(clip.layout, container, asked)
    with _writing(), av.open(io.BytesIO(), "w", format=container) as output:
        video = _add_video(output, clip.layout, playback, encoder)
        output.start_encoding()
        encoded = Encoded()
        return write_part(_encoded(clip, playback, video, encoded), encoded, path)


@contextmanager
def _writing() -> Iterator[None]:
    try:
        yield
    except av.FFmpegError as error:
        raise FileError(
            f"the video could not be written ({error.strerror}): mend that and run again"
        ) from error


def _playback(clip: Clip, asked: Encoding) -> tuple[Playback, list[str]]:
    interval = clip.geometry.interval if not clip.layout.slices else None
    rate = asked.rate or (interval and Fraction(1 / interval).limit_denominator(1001))
    notes = [f"the frames have no timing: {_DEFAULT_RATE} a second (see --fps)"] * (
        not clip.playback and not rate
    )
    return clip.playback or _plain_playback(clip.layout, rate or _DEFAULT_RATE), notes


def _write(
    clip: Clip, file: Any, container: str, asked: Encoding, *, trial: bool, parts: Sequence[Part] = ()
) -> tuple[Written, list[str]]:
    layout, encoder = clip.layout, choose_encoder(clip.layout, container, asked)
    playback, notes = _playback(clip, asked)
    if not _same_planes(encoder.pixel_format, layout):
        own = f"{layout.width}x{layout.height} {pixels.planar_format(layout)}"
        notes.append(f"{encoder.name} cannot hold {own}: it is written as {encoder.pixel_format}")
    with ExitStack() as resources:
        options = _muxer_options(container, playback, tagged=bool(clip.stamp))
        output = resources.enter_context(av.open(file, "w", format=container, container_options=options))
        conceals = bool(clip.concealing)
        source = clip.container and resources.enter_context(open_container(clip.container, damaged=conceals))
        resources.enter_context(blaming_sound(None if conceals else clip.container))
        video, carriers = _add_streams(
            output, source, partial(_add_video, output, layout, playback, encoder), notes
        )
        if clip.stamp:  # MP4 keeps only the tags that it knows
            output.metadata["keywords" if container == "mp4" else "clearstack"] = clip.stamp
        if playback.aspect and container in _MATROSKA:
            video.metadata["title"] = video.metadata.get("title", "") + matroska.ROOM
        written = Written((layout.width, layout.height), playback.aspect, encoder, video.index)
        start, packets = _video_packets(clip, parts, playback, video, written.encoded)
        companions = [source.streams[index] for index in carriers] if source else []
        origin = clock_origin(start * playback.time_base, playback.time_base, companions)
        if source:
            output.set_chapters(chapters := moved_chapters(source.chapters(), origin))
            written.end = max((float(one["end"] * one["time_base"]) for one in chapters), default=0)
        output.start_encoding()
        others: Iterator[Any] = iter(())
        if source and companions:
            others = without_damage(source, companions) if conceals else source.demux(companions)
        others = itertools.islice(others, _TRIAL_PACKETS if trial else None)
        carried = (out for packet in others for out in carriers[packet.stream.index](packet))
        for packet in moved(_interleaved(written.sampling(packets), carried), origin):
            written.note(packet)
            output.mux(packet)
    return written, notes


def _add_streams(
    output: Any, source: Any, add_video: Callable[[], Any], notes: list[str]
) -> tuple[Any, dict[int, Carrier]]:
    """Returns the video stream, and what carries each other stream of the source, by its index there."""
    if source is None:
        return add_video(), {}
    main, carriers = main_stream(source), {}
    copy_tags(source, output)
    for stream in source.streams:
        if stream.index == main.index:
            copy_tags(main, video := add_video())
        elif carrier := add_companion(output, stream, notes):
            carriers[stream.index] = carrier
    return video, carriers


def _video_packets(
    clip: Clip, parts: Sequence[Part], playback: Playback, stream: Any, encoded: Encoded
) -> tuple[int, Iterator[Any]]:
    """The start of the first frame, which the file's header needs, and the packets, as yet unmade."""
    if parts:
        packets = read_parts(parts, stream, encoded)
        key = next(packets)  # no frame is shown before it
        return key.pts, itertools.chain([key], packets)
    frames = clip.frames()
    if (first := next(frames, None)) is None:
        raise FileError("the input has no frame to write: check it in a player")
    resumed = replace(clip, frames=lambda: itertools.chain([first], frames))
    return first.start, _encoded(resumed, playback, stream, encoded)


def _muxer_options(container: str, playback: Playback, *, tagged: bool) -> dict[str, str]:
    # Without "bitexact" a muxer adds random identifiers, and without the other it moves timestamps.
    options = {"fflags": "+bitexact", "avoid_negative_ts": "disabled"}
    if container == "mov" and tagged:
        options["movflags"] = "+use_metadata_tags"
    if (
        container not in _MATROSKA and playback.rate > 1000
    ):  # an edit list in thousandths would cut frames off
        options["movie_timescale"] = str(playback.time_base.denominator)
    return options


def _plain_playback(layout: Layout, rate: Fraction) -> Playback:
    matrix = pixels.UNSPECIFIED if layout.colour == "grey" else pixels.RGB_MATRIX
    return Playback(
        pixels.planar_format(layout), 1 / rate, rate, color_range=pixels.FULL_RANGE, colorspace=matrix
    )


def _same_planes(name: str, layout: Layout) -> bool:
    return pixels.planar_format(pixels.pixel_layout(name, 1, 1, 1)) == pixels.planar_format(layout)


def _add_video(output: Any, layout: Layout, playback: Playback, encoder: Encoder) -> Any:
    os.environ.setdefault("SVT_LOG", "1")  # SVT-AV1 prints its settings unless told not to
    size = {"width": layout.width, "height": layout.height}
    stream = output.add_stream(
        encoder.name, playback.rate, encoder.options, time_base=playback.time_base, **size
    )
    context = stream.codec_context
    context.pix_fmt, context.thread_type, context.thread_count = encoder.pixel_format, "FRAME", THREADS
    if encoder.name == "ffv1":
        context.thread_type = "SLICE"
    context.color_primaries, context.color_trc = playback.color_primaries, playback.color_trc
    context.colorspace, context.color_range = playback.colorspace, playback.color_range
    written = pixels.pixel_layout(encoder.pixel_format, 1, 1, 1).colour
    if written == "yuv" and layout.colour != "yuv":
        context.colorspace, context.color_range = pixels.BT709, pixels.LIMITED_RANGE
    elif written == "rgb":
        context.colorspace, context.color_range = pixels.RGB_MATRIX, pixels.FULL_RANGE
    if playback.aspect:
        context.sample_aspect_ratio = playback.aspect
    context.field_order = playback.field_order
    if playback.field_order > PROGRESSIVE and encoder.name in ("libx264", "prores_ks", "mpeg2video"):
        context.flags |= av.codec.context.Flags.interlaced_dct
    stream.set_display_matrix(playback.display_matrix)
    return stream


def _encoded(clip: Clip, playback: Playback, stream: Any, encoded: Encoded) -> Iterator[Any]:
    context, durations = stream.codec_context, dict[int, int]()
    mark_fields = (
        _field_marker(context, playback) if playback.field_order > PROGRESSIVE else lambda frame: frame
    )

    def timed(packets: list[Any]) -> list[Any]:
        for packet in packets:
            packet.duration = durations.pop(packet.pts, 0)
        return packets

    for frame in clip.frames():
        picture = pixels.to_frame(frame.planes, clip.layout, playback)
        if picture.format.name != context.pix_fmt:
            picture = pixels.converted(picture, context.pix_fmt, context.colorspace, context.color_range)
        picture.pts, picture.time_base = frame.start, playback.time_base
        picture.color_primaries, picture.color_trc = playback.color_primaries, playback.color_trc
        durations[frame.start] = frame.duration
        encoded.note(picture)
        yield from timed(stream.encode(mark_fields(picture)))
    for packet in timed(stream.encode(None)):
        # So few frames get no lag, which a part after them needs, and from x265 no decoding time at all.
        if context.name in _LAGGING and encoded.count <= _LAG:
            packet.dts = packet.pts - _LAG * playback.period
        yield packet


def _field_marker(context: Any, playback: Playback) -> Callable[[Any], Any]:
    """Encoders read the field order from each frame, where only a filter can set it."""
    frames = {"width": context.width, "height": context.height, "format": context.pix_fmt}
    order = "bff" if playback.field_order in _BOTTOM_FIRST else "tff"
    graph = pixels.filter_graph("setfield", order, time_base=playback.time_base, **frames)

    def mark(frame: Any) -> Any:
        graph.push(frame)
        return graph.pull()

    return mark


def _interleaved(video: Iterator[Any], others: Iterator[Any]) -> Iterator[Any]:
    """In order of time, so that the muxer never has to hold one stream back."""
    waiting = next(others, None)
    for packet in video:
        while waiting is not None and _seconds(waiting) <= _seconds(packet):
            yield waiting
            waiting = next(others, None)
        yield packet
    if waiting is not None:
        yield waiting
    yield from others


def _seconds(packet: Any) -> float:
    return (packet.dts or packet.pts or 0) * float(packet.time_base)
