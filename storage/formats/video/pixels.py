"""Between FFmpeg's frames and planes of samples."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import av
import av.filter
import numpy as np

from clearstack.storage.model.clip import Clip, Frame, Playback
from clearstack.storage.model.errors import FileError
from clearstack.storage.model.geometry import Geometry
from clearstack.storage.model.layout import Array, Layout, Planes, shrunk

FULL_RANGE, LIMITED_RANGE = 2, 1
RGB_MATRIX, BT709, UNSPECIFIED, BT601 = 0, 1, 2, 5
_CHROMA = {(1, 1): "444", (1, 2): "422", (2, 2): "420", (2, 1): "440", (1, 4): "411", (4, 4): "410"}


def pixel_layout(name: str, length: int = 1, height: int = 1, width: int = 1) -> Layout:
    """How frames of a pixel format are held: in planes, with every bit and no more."""
    pixels = av.VideoFormat(name, 64, 64)
    bits = 8 if pixels.has_palette else max(8, *(component.bits for component in pixels.components))
    if bits > 16 or pixels.is_bayer or "f16" in name or name.startswith("xyz"):
        raise FileError(f"the pixel format {name} is not supported: convert the video to integer YUV or RGB")
    alpha = not pixels.has_palette and len(pixels.components) in (2, 4)
    rgb = pixels.is_rgb or pixels.has_palette or len(pixels.components) == 2
    grey = not rgb and len(pixels.components) == 1
    return Layout(
        length,
        height,
        width,
        1 if grey else 3 + alpha,
        "uint8" if bits == 8 else "uint16",
        "grey" if grey else "rgb" if rgb else "yuv",
        "tyx" if grey else "tyxc",
        alpha=alpha,
        bits=None if bits in (8, 16) else bits,
        subsampling=(64 // pixels.chroma_height(64), 64 // pixels.chroma_width(64)),
    )


def planar_format(layout: Layout) -> str:
    """The pixel format whose planes are a layout's channels."""
    if layout.dtype not in ("uint8", "uint16"):
        fix = "give --bits 8, 10, 12 or 16" if layout.depth else "scale to uint8"
        raise FileError(f"a video cannot hold {layout.dtype} values: write a .zarr or a .npy, or {fix}")
    if layout.channels not in (1, 3, 4):
        raise FileError(f"a video cannot hold {layout.channels} channels: write a .zarr or a .npy")
    if not (name := format_name(layout)):
        chroma = ":".join(_CHROMA[layout.subsampling]) + " with opacity" * layout.alpha
        raise FileError(
            f"a video cannot hold {chroma} at {layout.depth} bits: write a .zarr, or give --bits 8"
        )
    return name


def format_name(layout: Layout) -> str:
    """Of the planar format for a layout of 1, 3 or 4 channels. Empty if FFmpeg has none."""
    alpha = "a" * (layout.channels == 4)
    if layout.colour == "yuv":
        family = f"yuv{alpha}{_CHROMA[layout.subsampling]}p"
    else:
        family = "gray" if layout.colour == "grey" else f"gbr{alpha}p"
    name = family if layout.dtype == "uint8" else f"{family}{layout.depth}le"
    return name if layout.dtype in ("uint8", "uint16") and name in av.video.format.names else ""


def plane_shapes(layout: Layout) -> list[tuple[int, int]]:
    boxes = (shrunk(layout.box, layout.steps(channel)) for channel in range(layout.channels))
    return [(rows.stop, columns.stop) for _, rows, columns in boxes]


def plane_views(frame: av.VideoFrame) -> Planes:
    """Views of a planar frame's channels, with RGB in that order."""
    dtype = np.dtype("u1" if frame.format.components[0].bits == 8 else "<u2")
    planes = [
        np.ndarray(
            (plane.height, plane.width), dtype, memoryview(plane), 0, (plane.line_size, dtype.itemsize)
        )
        for plane in frame.planes
    ]
    return [planes[2], planes[0], planes[1], *planes[3:]] if frame.format.is_rgb else list(planes)


def planar_views(frame: av.VideoFrame, layout: Layout) -> Planes:
    """The channels of a frame of this layout, which may be packed."""
    planar = planar_format(layout)
    packed = frame.format.name.replace("yuvj", "yuv") != planar
    return plane_views(frame.reformat(format=planar, threads=1) if packed else frame)


def to_frame(planes: Planes, layout: Layout, playback: Playback) -> av.VideoFrame:
    frame = av.VideoFrame(layout.width, layout.height, planar_format(layout))
    for view, plane in zip(plane_views(frame), planes, strict=True):
        view[...] = plane
    frame.color_range, frame.colorspace = playback.color_range, playback.colorspace
    return frame


def converted(frame: av.VideoFrame, name: str, colorspace: int, color_range: int) -> av.VideoFrame:
    """A frame in another pixel format. Swscale's defaults would trade accuracy for speed."""
    flags: Any = av.video.reformatter.Interpolation
    return frame.reformat(
        format=name,
        dst_colorspace=colorspace,
        dst_color_range=color_range,
        interpolation=flags.BICUBIC | flags.ACCURATE_RND | flags.FULL_CHR_H_INT | flags.BITEXACT,
        threads=1,
    )


def assumed_matrix(layout: Layout) -> int:
    """Where no tag tells it, players go by the size."""
    return BT709 if layout.height > 576 else BT601


def as_shown(clip: Clip) -> Clip:
    """A clip for a format with no tags: upright, and YUV as RGB over the whole range of its dtype.

    Where the user chose the depth, and in floats, the RGB has the full scale of that depth.
    """
    layout, playback = clip.layout, clip.playback
    if playback is None:
        return clip
    height, width = _upright(np.empty((layout.height, layout.width), bool), playback).shape
    shown = replace(layout, height=height, width=width, subsampling=(1, 1), interlaced=False)
    if playback.colorspace in (UNSPECIFIED, RGB_MATRIX):
        playback = replace(playback, colorspace=assumed_matrix(layout))
    to_rgb: Callable[[Planes], Planes] = list
    if layout.colour == "yuv" and ((clip.gain and layout.dtype != "uint8") or not format_name(layout)):
        from clearstack.storage.formats.video import colours

        shown, shares = replace(shown, colour="rgb"), colours.luma_shares(playback.colorspace)
        full_range = playback.color_range == FULL_RANGE
        to_rgb = partial(colours.to_rgb, layout=layout, shares=shares, full_range=full_range)
    elif layout.colour == "yuv":
        shown = replace(shown, colour="rgb", bits=None)
        to_rgb = partial(_by_swscale, layout, playback, planar_format(shown))
    frames, geometry = partial(_shown_frames, clip, playback, to_rgb), Geometry(interval=clip.interval)
    bare = replace(clip, stack=None, seek=None, index=None, playback=None)
    return replace(bare, layout=shown, frames=frames, geometry=geometry)


def _by_swscale(layout: Layout, playback: Playback, name: str, planes: Planes) -> Planes:
    return plane_views(converted(to_frame(planes, layout, playback), name, playback.colorspace, FULL_RANGE))


def _shown_frames(clip: Clip, playback: Playback, to_rgb: Callable[[Planes], Planes]) -> Iterator[Frame]:
    for number, frame in enumerate(clip.frames()):
        yield Frame(
            [_upright(plane, playback) for plane in to_rgb(frame.planes)], number, concealed=frame.concealed
        )


def _upright(plane: Array, playback: Playback) -> Array:
    """The display matrix takes (x, y) to (a x + c y, b x + d y)."""
    a, b, _, c, d, *_ = playback.display_matrix or (1, 0, 0, 0, 1)
    if abs(b) > abs(a):
        plane, a, d = plane.T, c, b
    return plane[:: -1 if d < 0 else 1, :: -1 if a < 0 else 1]


def filter_graph(name: str, argument: str, **frames: Any) -> av.filter.Graph:
    """One of FFmpeg's filters, for `frames` of a width, height, format and time_base."""
    graph = av.filter.Graph()
    graph.link_nodes(
        graph.add_buffer(**frames), graph.add(name, argument), graph.add("buffersink")
    ).configure()
    return graph
