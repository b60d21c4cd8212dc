"""The largest input. A header that claims more is damaged, and is refused before anything is allocated."""

from pathlib import Path

from clearstack.storage.model.errors import FileError
from clearstack.storage.model.layout import Layout

_LIMITS = {
    "pixels on a side": 2**17,
    "pixels in a frame": 2**30,
    "channels": 2**10,
    "frames": 2**27,
    "samples": 2**46,
}


def check_limits(path: Path, layout: Layout) -> None:
    area = layout.height * layout.width
    claims = (
        max(layout.height, layout.width),
        area,
        layout.channels,
        layout.length,
        area * layout.channels * layout.length,
    )
    for claim, (what, most) in zip(claims, _LIMITS.items(), strict=True):
        if claim > most:
            raise FileError(
                f"{path} claims {claim:,} {what}, and the limit is {most:,}: its header may be damaged"
            )
