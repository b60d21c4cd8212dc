"""From YUV to RGB in floats, for depths that swscale lacks or would give on another scale."""

import cv2
import numpy as np

from clearstack.storage.model.errors import FileError
from clearstack.storage.model.layout import Array, Layout, Planes

# The shares of red and of blue in the luma, by the matrix's number in H.273.
_SHARES = {
    1: (0.2126, 0.0722),
    4: (0.30, 0.11),
    5: (0.299, 0.114),
    6: (0.299, 0.114),
    7: (0.212, 0.087),
    9: (0.2627, 0.0593),
}


def luma_shares(matrix: int) -> tuple[float, float]:
    if matrix not in _SHARES:
        raise FileError(
            f"the video's colour matrix {matrix} has no RGB at this depth: write a video or a .zarr"
        )
    return _SHARES[matrix]


def to_rgb(planes: Planes, layout: Layout, shares: tuple[float, float], *, full_range: bool) -> Planes:
    """Of one frame, in the layout's dtype, with white at the full scale of its depth."""
    bits = layout.depth or 8
    white, step = 2**bits - 1, 2 ** (bits - 8)
    black, luma_span, chroma_span = (0, white, white) if full_range else (16 * step, 219 * step, 224 * step)
    luma = (planes[0].astype(np.float32) - black) * (white / luma_span)
    blue, red = (
        (_full_size(plane, layout) - 128 * step) * (2 * (1 - share) * white / chroma_span)
        for plane, share in zip(planes[1:3], shares[::-1], strict=True)
    )
    green = -(shares[0] * red + shares[1] * blue) / (1 - sum(shares))
    colours = [luma + difference for difference in (red, green, blue)]
    if np.dtype(layout.dtype).kind != "f":
        colours = [np.rint(colour).clip(0, white).astype(layout.dtype) for colour in colours]
    return colours + planes[3:]


def _full_size(chroma: Array, layout: Layout) -> Array:
    down, across = layout.subsampling
    whole = cv2.resize(chroma.astype(np.float32), None, fx=across, fy=down, interpolation=cv2.INTER_CUBIC)
    return np.asarray(whole[: layout.height, : layout.width])
