"""Giving HDR10's mastering display and content light to an encoder, and to a muxer."""

import io
import struct
from typing import Any

import av
import av.bitstream
import numpy as np

from clearstack.storage.formats.video.structure.matroska import (
    CLUSTER,
    MAGIC,
    SEGMENT,
    TRACK,
    TRACKS,
    VIDEO,
    encoded,
)
from clearstack.storage.model.clip import Hdr

# Of each encoder that writes them into its stream: its option, and its names for the two.
_PARAMETERS = {
    "libx264": ("x264-params", "mastering-display", "cll"),
    "libx265": ("x265-params", "master-display", "max-cll"),
    "libsvtav1": ("svtav1-params", "mastering-display", "content-light"),
}
_COORDINATE_STEPS, _LUMINANCE_STEPS = 50_000, 10_000  # as H.264 and HEVC count
# Matroska's elements
_DOCUMENT, _NUMBER, _TYPE, _CODEC, _TIME, _COLOUR, _DISPLAY = 0x4282, 0xD7, 0x83, 0x86, 0xE7, 0x55B0, 0x55D0
_LIGHT, _PRIMARIES, _LUMINANCES = (0x55BC, 0x55BD), range(0x55D1, 0x55D9), (0x55DA, 0x55D9)


def encoder_options(name: str, options: dict[str, str], hdr: Hdr) -> dict[str, str]:
    if name not in _PARAMETERS or not any(hdr):
        return options
    option, display, light = _PARAMETERS[name]
    added = []
    if hdr.primaries and hdr.luminance:
        values: list[float] = [*hdr.primaries, *hdr.luminance]
        if name != "libsvtav1":
            steps = [_COORDINATE_STEPS] * 8 + [_LUMINANCE_STEPS] * 2
            values = [round(value * step) for value, step in zip(values, steps, strict=True)]
        added.append(display + "=G({2},{3})B({4},{5})R({0},{1})WP({6},{7})L({9},{8})".format(*values))
    if hdr.light:
        added.append(light + "={},{}".format(*hdr.light))
    if name == "libx265":  # which by itself writes both or neither
        added.append(f"hdr10=1:cll={int(bool(hdr.light))}")
    return options | {option: ":".join([options[option], *added])}


def give_to_muxer(stream: Any, hdr: Hdr) -> None:
    """This resets the stream's size, format and tags, so it comes before those are set.

    PyAV can only copy such data from another stream. So an empty Matroska track is made that has it.
    """
    light = zip(_LIGHT, hdr.light or (), strict=False)
    display = [*zip(_PRIMARIES, hdr.primaries or (), strict=False)]
    display += zip(_LUMINANCES, hdr.luminance or (), strict=False)
    colour = _element(
        _COLOUR,
        *(_element(kind, value.to_bytes(4)) for kind, value in light),
        _element(_DISPLAY, *(_element(kind, struct.pack(">d", value)) for kind, value in display)),
    )
    identity = _element(_NUMBER, b"\1") + _element(_TYPE, b"\1") + _element(_CODEC, b"V_NONE")
    tracks = _element(TRACKS, _element(TRACK, identity, _element(VIDEO, colour)))
    header = _element(int.from_bytes(MAGIC), _element(_DOCUMENT, b"matroska"))
    content = header + _element(SEGMENT, tracks, _element(CLUSTER, _element(_TIME, b"\0")))
    with av.open(io.BytesIO(content), "r", format="matroska") as template:
        av.bitstream.BitStreamFilterContext("null", template.streams[0], stream)


def _element(kind: int, *contents: bytes) -> bytes:
    return encoded(kind, b"".join(contents))


def losses(given: Hdr, found: Hdr) -> list[str]:
    """What a file lacks. The formats count in different steps, so a value may be rounded to the nearest."""

    def kept(before: Any, after: Any, step: float) -> bool:
        return not any(before or ()) or bool(after and np.allclose(before, after, 1e-4, step))

    display = kept(given.primaries, found.primaries, 1 / _COORDINATE_STEPS)
    display &= kept(given.luminance, found.luminance, 1 / _LUMINANCE_STEPS)
    light = kept(given.light, found.light, 0)
    return ["the HDR10 mastering display"] * (not display) + ["the HDR10 content light level"] * (not light)
