"""Which samples of a clip are filtered together."""

from collections.abc import Sequence

from clearstack.storage.layout import Array, Layout
from clearstack.tasks.colour import decorrelate, recombine
from clearstack.tasks.jit import Floats
from clearstack.tasks.scaling import Scale


def channel_sets(layout: Layout) -> list[list[int]]:
    """Channels that share their matches, the luma first. Opacity is in none, and stays as it is."""
    if layout.colour in ("rgb", "yuv"):
        return [[0, 1, 2]]
    return [[channel] for channel in range(layout.channels)]


def fields(layout: Layout) -> list[slice]:
    """The rows of each field. The two fields of interlaced video are two clips, which never meet."""
    if layout.interlaced and layout.height >= 2 * layout.subsampling[0]:
        return [slice(0, None, 2), slice(1, None, 2)]
    return [slice(None)]


def to_components(planes: Sequence[Array], layout: Layout, scale: Scale) -> list[Floats]:
    floats = [scale.apply(plane) for plane in planes]
    return decorrelate(floats) if layout.colour == "rgb" else floats


def from_components(components: Sequence[Floats], layout: Layout, scale: Scale, like: Array) -> list[Array]:
    floats = recombine(components) if layout.colour == "rgb" else components
    return [scale.undo(plane, like.dtype, layout.bits) for plane in floats]
