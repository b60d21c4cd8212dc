"""Between EXR's floats, whose white is 1, and the integers of other pictures. No curve is ever applied."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from clearstack.storage.model.clip import Clip, Frame
from clearstack.storage.model.errors import FileError
from clearstack.storage.model.layout import UNIT, Array, Layout

_INTEGER_BITS = {"jpeg": 8, "png": 16, "dpx": 16, "video": 16}  # of the formats with no floats
_NO_HALVES = ("tiff", "nifti", "dicom")
_HALF_BITS = 10  # that a half keeps apart between 0 and 1


def scaled_for(format_name: str, clip: Clip) -> Clip:
    """The clip on the scale of a format. What has no white, or has a chosen depth, stays as it is."""
    layout = clip.layout
    if format_name == "exr" and layout.depth and layout.depth != UNIT:
        half = layout.depth <= _HALF_BITS and layout.dtype != "float32"
        floats = replace(layout, dtype="float16" if half else "float32", bits=UNIT)
        return _mapped(clip, floats, partial(_as_floats, 2**layout.depth - 1, floats.dtype))
    if layout.depth == UNIT and not clip.gain and (bits := _INTEGER_BITS.get(format_name)):
        return _mapped(clip, replace(layout, dtype=f"uint{bits}", bits=None), partial(_as_integers, bits))
    if layout.depth == UNIT and layout.dtype == "float16" and format_name in _NO_HALVES:
        return _mapped(clip, replace(layout, dtype="float32"), partial(_as_floats, 1, "float32"))
    return clip


def scale_notes(format_name: str, clip: Clip) -> list[str]:
    """What a clip loses on its way into a format. Raises the cause if that would be for nothing."""
    layout = scaled_for(format_name, clip).layout
    from_exr = clip.layout.depth == UNIT or (clip.originals and clip.originals.format == "exr")
    if format_name == "exr" and from_exr and clip.layout.depth != UNIT:
        raise FileError(
            f"--bits {clip.layout.depth} makes integers, and an EXR holds floats: leave it out to keep half "
            "or float, or write DPX, TIFF or PNG"
        )
    if not from_exr or not layout.depth or layout.depth == UNIT:
        return []
    return [
        f"0 to 1 becomes 0 to {2**layout.depth - 1}, with no transfer curve: any value outside is clipped"
    ]


def _as_floats(white: int, dtype: str, plane: Array) -> Array:
    return (plane / np.float32(white)).astype(dtype)


def _as_integers(bits: int, plane: Array) -> Array:
    inside = np.nan_to_num(plane.astype(np.float32)).clip(0, 1)
    return np.asarray(np.rint(inside * (2**bits - 1)), f"uint{bits}")


def _mapped(clip: Clip, layout: Layout, convert: Callable[[Array], Array]) -> Clip:
    frames = partial(_mapped_frames, clip.frames, convert)
    return replace(clip, layout=layout, frames=frames, stack=None, seek=None, index=None)


def _mapped_frames(
    frames: Callable[[], Iterator[Frame]], convert: Callable[[Array], Array]
) -> Iterator[Frame]:
    return (frame._replace(planes=list(map(convert, frame.planes))) for frame in frames())
