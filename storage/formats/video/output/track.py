"""The video track of an output: how it is to be written, and encoding frames into it."""

import os
from collections.abc import Callable, Iterator
from fractions import Fraction
from typing import Any, NamedTuple

import av
import numpy as np

from clearstack.storage.formats.video import Y4M, Container, pixels
from clearstack.storage.formats.video.description import PROGRESSIVE
from clearstack.storage.formats.video.output import hdr
from clearstack.storage.formats.video.output.confirming import Encoded
from clearstack.storage.formats.video.output.encoding import THREADS, Encoder, UnfitError, choose_encoder
from clearstack.storage.formats.video.structure.demuxing import main_stream, open_container
from clearstack.storage.formats.video.timing.cadence import Cadence, Heard, fitting_rate, played
from clearstack.storage.formats.video.timing.joins import timeline_of
from clearstack.storage.model.choices import Encoding
from clearstack.storage.model.clip import LEFT, Clip, Playback
from clearstack.storage.model.layout import Array, Layout

DEFAULT_RATE = Fraction(25)
_BOTTOM_FIRST = (3, 5)
_LAGGING, _LAG = ("libx264", "libx265"), 2  # encoders that decode a frame so many frames ahead of its time


class Plan(NamedTuple):
    """What all parts of a video, and their join, must agree on."""

    container: Container
    encoder: Encoder
    playback: Playback
    cadence: Cadence | None  # in a steady container

    @property
    def rate(self) -> Fraction:
        return self.cadence.rate if self.cadence else self.playback.rate


def plan_for(clip: Clip, container: Container, asked: Encoding, cadence: Cadence | None = None) -> Plan:
    """A steady container needs the times of all frames, unless its `cadence` is known."""
    playback = clip.playback or _plain_playback(clip, stated_rate(clip, asked) or DEFAULT_RATE)
    encoder = choose_encoder(clip.layout, playback, container, asked)
    if container.steady and not cadence:
        cadence = _cadence(clip, playback, container)
    return Plan(container, encoder, playback, cadence)


def stated_rate(clip: Clip, asked: Encoding) -> Fraction | None:
    """For frames that bring no playback."""
    interval = clip.geometry.interval if not clip.layout.slices else None
    return asked.rate or (Fraction(1 / interval).limit_denominator(1001) if interval else None)


def _plain_playback(clip: Clip, rate: Fraction) -> Playback:
    layout = clip.layout
    matrix = pixels.UNSPECIFIED if layout.colour == "grey" else pixels.RGB_MATRIX
    return Playback(
        pixels.planar_format(layout),
        1 / rate,
        rate,
        clip.aspect,
        color_range=pixels.FULL_RANGE,
        colorspace=matrix,
    )


def _cadence(clip: Clip, playback: Playback, container: Container) -> Cadence:
    (starts, sounds), own = _times(clip, playback), playback.rate
    if not len(starts):
        starts = np.arange(max(clip.layout.length, 2)) / float(own)
    elif clip.layout.interlaced:  # a packet may be one field
        starts = np.unique(np.floor((starts - starts[0]) * float(own) + 0.25)) / float(own)
    if not (fit := fitting_rate(starts, own, standard=container.muxer == "mxf")):
        raise UnfitError(f"a {container.ending} has no rate that is fast enough for these frames")
    return Cadence(*fit, sounds)


def _times(clip: Clip, playback: Playback) -> tuple[Array, dict[int, Heard]]:
    if clip.container:
        concealed = clip.concealing.starts() if clip.concealing and clip.concealing.starts else None
        with open_container(clip.container, damaged=bool(clip.concealing)) as source:
            return played(timeline_of(source, main := main_stream(source)), source, main, concealed)
    if clip.playback and clip.times is not None:
        return clip.times[:, 0] * float(playback.time_base), {}
    return np.empty(0), {}


def add_video(output: Any, layout: Layout, plan: Plan) -> Any:
    os.environ.setdefault("SVT_LOG", "1")  # SVT-AV1 prints its settings unless told not to
    encoder, playback = plan.encoder, plan.playback
    written, options = pixels.pixel_layout(encoder.pixel_format), dict(encoder.options)
    siting = playback.chroma_location or LEFT * (plan.container == Y4M)  # which cannot leave it open
    if siting and written.subsampling == layout.subsampling != (1, 1):
        options["chroma_sample_location"] = str(siting)
    if encoder.name == "libx264" and playback.field_order in _BOTTOM_FIRST:
        options["x264-params"] += ":bff=1"  # from the frames it learns that too late for its header
    time_base = 1 / plan.rate if plan.cadence else playback.time_base
    stream = output.add_stream(encoder.name, plan.rate, options, time_base=time_base)
    if any(playback.hdr):
        hdr.give_to_muxer(stream, playback.hdr)
    context = stream.codec_context
    if encoder.name == "libx265" and plan.container.muxer in ("mp4", "mov"):
        context.codec_tag = "hvc1"  # Apple's players refuse FFmpeg's usual hev1
    if encoder.counts:
        context.time_base = 1 / plan.rate
    context.width, context.height, context.framerate = layout.width, layout.height, plan.rate
    context.pix_fmt, context.thread_type, context.thread_count = encoder.pixel_format, "FRAME", THREADS
    if encoder.name == "ffv1":
        context.thread_type = "SLICE"
    context.color_primaries, context.color_trc = playback.color_primaries, playback.color_trc
    context.colorspace, context.color_range = matrix_and_range(layout, plan)
    if playback.aspect:
        context.sample_aspect_ratio = playback.aspect
    context.field_order = playback.field_order
    if playback.field_order > PROGRESSIVE and encoder.name in ("libx264", "prores_ks", "mpeg2video"):
        context.flags |= av.codec.context.Flags.interlaced_dct
    stream.set_display_matrix(playback.display_matrix)
    return stream


def matrix_and_range(layout: Layout, plan: Plan) -> tuple[int, int]:
    """Of the frames as they are written."""
    written = pixels.pixel_layout(plan.encoder.pixel_format).colour
    if written == "rgb":
        return pixels.RGB_MATRIX, pixels.FULL_RANGE
    if written == "yuv" and layout.colour != "yuv":
        return pixels.assumed_matrix(layout) if plan.container == Y4M else pixels.BT709, pixels.LIMITED_RANGE
    return plan.playback.colorspace, plan.playback.color_range


def encoded_packets(clip: Clip, plan: Plan, stream: Any, encoded: Encoded) -> Iterator[Any]:
    """With the times of their frames."""
    context, playback, times = stream.codec_context, plan.playback, dict[int, tuple[int, int]]()
    counts, interlaced = plan.encoder.counts, playback.field_order > PROGRESSIVE
    mark_fields = _field_marker(clip.layout, playback) if interlaced else lambda frame: frame

    def timed(packets: list[Any]) -> list[Any]:
        for packet in packets:
            start, packet.duration = times.pop(packet.pts, (packet.pts, 0))
            if counts:
                packet.pts, packet.dts, packet.time_base = start, start, playback.time_base
        return packets

    for number, frame in enumerate(clip.frames()):
        picture = pixels.to_frame(frame.planes, clip.layout, playback)
        picture.pts, picture.time_base = frame.start, playback.time_base
        picture = mark_fields(picture)  # ahead of a conversion, which would mix the fields' chroma
        if picture.format.name != context.pix_fmt:
            picture = pixels.converted(picture, context.pix_fmt, context.colorspace, context.color_range)
        picture.color_primaries, picture.color_trc = playback.color_primaries, playback.color_trc
        encoded.note(picture)
        if counts:
            picture.pts, picture.time_base = number, 1 / plan.rate
        times[number if counts else frame.start] = frame.start, frame.duration
        yield from timed(stream.encode(picture))
    for packet in timed(stream.encode(None)):
        # So few frames get no lag, which a part after them needs, and from x265 no decoding time at all.
        if context.name in _LAGGING and encoded.count <= _LAG:
            packet.dts = packet.pts - _LAG * playback.period
        yield packet


def _field_marker(layout: Layout, playback: Playback) -> Callable[[Any], Any]:
    """Encoders read the field order from each frame, where only a filter can set it."""
    frames = {"width": layout.width, "height": layout.height, "format": pixels.planar_format(layout)}
    order = "bff" if playback.field_order in _BOTTOM_FIRST else "tff"
    graph = pixels.filter_graph("setfield", order, time_base=playback.time_base, **frames)

    def mark(frame: Any) -> Any:
        graph.push(frame)
        return graph.pull()

    return mark
