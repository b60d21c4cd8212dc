"""The largest input. A header that claims more is damaged, and is refused before anything is allocated."""

from pathlib import Path

from clearstack.storage.model.errors import FileError
from clearstack.storage.model.layout import Layout


def check_limits(path: Path, layout: Layout) -> None:
    area = layout.height * layout.width
    claims = (
        ("pixels on a side", max(layout.height, layout.width), 2**17),
        ("pixels in a frame", area, 2**30),
        ("channels", layout.channels, 2**10),
        ("frames", layout.length, 2**27),
        ("samples", area * layout.channels * layout.length, 2**46),
    )
    for what, claim, most in claims:
        if claim > most:
            raise FileError(
                f"{path} claims {claim:,} {what}, and the limit is {most:,}: its header may be damaged"
            )
