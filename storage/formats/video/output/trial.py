"""Writing one blank frame in memory and reading it back, before any work.

What would fail later fails now. The notes tell what that file lacks, and advice is tried before it is given.
"""

import io
from dataclasses import replace
from typing import Any

import av
import numpy as np

from clearstack.storage.formats.video import MKV, Y4M, Container, pixels
from clearstack.storage.formats.video.description import PROGRESSIVE, playback_of
from clearstack.storage.formats.video.output import avi, hdr
from clearstack.storage.formats.video.output.confirming import shape_fault
from clearstack.storage.formats.video.output.encoding import USUAL, UnfitError
from clearstack.storage.formats.video.output.muxing import DESCRIPTIVE, mux
from clearstack.storage.formats.video.output.track import (
    DEFAULT_RATE,
    Plan,
    matrix_and_range,
    plan_for,
    stated_rate,
)
from clearstack.storage.formats.video.structure.demuxing import open_container
from clearstack.storage.model.choices import Encoding
from clearstack.storage.model.clip import Clip, Frame, Playback
from clearstack.storage.model.errors import FileError, listed


def agree(clip: Clip, container: Container, asked: Encoding) -> tuple[Plan, list[str]]:
    """How the clip will be written, and notes. Raises a `FileError` if it cannot be."""
    if asked.rate and clip.playback:
        raise FileError("--fps is for frames that have no timing, and this input has its own: leave it out")
    plan = None
    try:
        plan = plan_for(clip, container, asked)
        notes = _try(clip, plan)
    except UnfitError as error:
        raise FileError(f"{error}: {_advice(clip, container, asked, plan)}") from error
    if not clip.playback and not stated_rate(clip, asked):
        notes.insert(0, f"the frames have no timing: {DEFAULT_RATE} a second (see --fps)")
    return plan, notes


def _advice(clip: Clip, container: Container, asked: Encoding, failed: Plan | None) -> str:
    """Only changes to what was given, and only those that work."""
    cadences = {container: failed and failed.cadence}

    def works(other: Container, **changes: Any) -> bool:
        try:
            plan = plan_for(clip, other, replace(asked, **changes), cadences.get(other))
            cadences[other] = plan.cadence
            _try(clip, plan)
        except (UnfitError, FileError):
            return False
        return True

    given = [name for name in ("codec", "crf") if getattr(asked, name) is not None]
    ways = [f"leave out --{name}" for name in given if works(container, **{name: None})]
    if not ways and len(given) > 1 and works(container, codec=None, crf=None):
        ways.append("leave out --codec and --crf")
    if codecs := [name for name in USUAL if works(container, codec=name)]:
        ways.append(f"use --codec {listed(codecs, 'or')}")
    if failed and (held := _too_shallow(clip, failed)):
        ways.append(f"give --bits {held}")
    if container != MKV and works(MKV):
        ways.append("write a .mkv")
    elif container != MKV and not codecs and asked.codec != "ffv1" and works(MKV, codec="ffv1"):
        ways.append("write a .mkv with --codec ffv1")
    return ", or ".join(ways) or "write a .zarr"


def _too_shallow(clip: Clip, plan: Plan) -> int | None:
    """The bits that would be written, if the user chose more."""
    held = pixels.pixel_layout(plan.encoder.pixel_format).depth or 8
    return held if clip.gain and held < (clip.layout.depth or 8) else None


def _try(clip: Clip, plan: Plan) -> list[str]:
    layout, encoder, ending = clip.layout, plan.encoder, plan.container.ending
    if held := _too_shallow(clip, plan):
        raise UnfitError(f"{encoder.name} would write {held} bits of the {layout.depth} that were asked for")
    blank = Frame([np.zeros(shape, layout.dtype) for shape in pixels.plane_shapes(layout)], 0)
    file = io.BytesIO()
    failure = (
        f"{encoder.name} cannot write {layout.width}x{layout.height} {encoder.pixel_format} into a {ending}"
    )
    unknown = f"a {ending} has no place for {encoder.name}"
    try:
        written, notes = mux(replace(clip, frames=lambda: iter([blank])), file, plan, trial=True)
        if written.aspect and plan.container.muxer == "avi":
            avi.set_aspect(file, written.size, written.aspect, plan.rate)
        file.seek(0)
        with av.open(file, "r", format=plan.container.muxer) as result:
            stream: Any = next((one for one in result.streams.video if one.index == written.stream), None)
            first = next(result.decode(stream), None) if stream and stream.codec_context else None
            if not isinstance(first, av.VideoFrame):
                raise UnfitError(unknown)
            # Matroska gets its aspect only once it is on a disk.
            if not plan.container.is_matroska and (fault := shape_fault(stream, written)):
                raise UnfitError(f"{failure} ({fault})")
            lost = _lost_tags(clip, plan, playback_of(result, stream, first))
            lost += _lost_of_source(clip, plan.container, result)
    except av.PermissionError as error:  # as MXF's muxer says it
        raise UnfitError(unknown) from error
    except (av.FFmpegError, ValueError) as error:
        cause = getattr(error, "strerror", str(error))
        raise UnfitError(unknown if "does not support" in cause else f"{failure} ({cause})") from error
    holder = f"a {ending}" if plan.container == Y4M else f"{encoder.name} in a {ending}"
    notes += [f"left out, since {holder} has no place for it: {listed(lost)}"] if lost else []
    return _on_planes(clip, plan) + _on_rate(plan) + notes


def _on_planes(clip: Clip, plan: Plan) -> list[str]:
    layout, name = clip.layout, plan.encoder.pixel_format
    if pixels.planar_format(pixels.pixel_layout(name)) == (own := pixels.planar_format(layout)):
        return []
    holder = "a .y4m" if plan.container == Y4M else plan.encoder.name
    note = f"{holder} cannot hold {layout.width}x{layout.height} {own}: it is written as {name}"
    if plan.container == Y4M and layout.colour == "rgb":
        note += f", from RGB by BT.{709 if pixels.assumed_matrix(layout) == pixels.BT709 else 601}"
    return [note]


def _on_rate(plan: Plan) -> list[str]:
    if not plan.cadence or plan.cadence.exact:
        return []
    kind = "one standard rate" if plan.container.muxer == "mxf" else "one rate"
    return [
        f"a {plan.container.ending} has {kind}, here {float(plan.rate):.5g} a second: each frame goes to "
        "its nearest place, and is repeated up to the next"
    ]


def _lost_tags(clip: Clip, plan: Plan, found: Playback) -> list[str]:
    given, (matrix, extent) = plan.playback, matrix_and_range(clip.layout, plan)
    is_yuv = clip.layout.colour == pixels.pixel_layout(found.pixel_format).colour == "yuv"
    colours = [(given.color_primaries, found.color_primaries), (given.color_trc, found.color_trc)]
    colours += [(matrix, found.colorspace)] * is_yuv
    lost = {
        "colour tags": any(a not in (0, pixels.UNSPECIFIED, b) for a, b in colours),
        "the tag of full range": is_yuv and extent == pixels.FULL_RANGE != found.color_range,
        "the field order": given.field_order > PROGRESSIVE and _first_field(given) != _first_field(found),
        "the rotation": _turns(given) and not _turns(found),
        "the timecode": given.timecode and not found.timecode,
    }
    return hdr.losses(given.hdr, found.hdr) + [name for name, is_lost in lost.items() if is_lost]


def _first_field(playback: Playback) -> int | None:
    return playback.field_order % 2 if playback.field_order > PROGRESSIVE else None


def _turns(playback: Playback) -> bool:
    a, b, _, c, d, *_ = playback.display_matrix or (1, 0, 0, 0, 1)
    return bool(b or c or a < 0 or d < 0)


def _lost_of_source(clip: Clip, container: Container, result: Any) -> list[str]:
    if not clip.container:
        return []
    with open_container(clip.container) as source:
        kept = set(result.metadata.values())
        tags = [key.lower() for key, text in source.metadata.items() if text and text not in kept]
        chapters = ["the chapters"] if source.chapters() and not container.chapters else []
    return chapters + [f"the tag {key}" for key in tags if key in DESCRIPTIVE]
