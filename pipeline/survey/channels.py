"""Which samples of a clip are filtered together."""

from clearstack.storage.model.layout import Layout


def channel_sets(layout: Layout) -> list[list[int]]:
    """Channels that share their matches, the luma first. Opacity is in none, and stays as it is."""
    if layout.colour in ("rgb", "yuv"):
        return [[0, 1, 2]]
    return [[channel] for channel in range(layout.channels - layout.alpha)]


def fields(layout: Layout) -> list[slice]:
    """The rows of each field. The two fields of interlaced video are two clips, which never meet."""
    if layout.interlaced and layout.height >= 2 * layout.subsampling[0]:
        return [slice(0, None, 2), slice(1, None, 2)]
    return [slice(None)]
