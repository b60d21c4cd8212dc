"""What the header of Y4M says of the size of its frames."""

import re

from clearstack.storage.model.errors import FileError

# FFmpeg goes by the start of the name, and so would read these as 8 bits. VapourSynth writes them.
_MISREAD = re.compile(rb" C(\d{3}p[sh]|mono(?:[sh]|1[1345]|[23]\d)|\d{3}p(?:1[135]|[23]\d)|411p(?:9|1\d))\s")


def frame_bytes(header: bytes) -> int | None:
    """None if it states no size."""
    tags = {word[:1]: word[1:].decode("latin-1") for word in header.split()[1:]}
    if not (tags.get(b"W", "").isdecimal() and tags.get(b"H", "").isdecimal()):
        return None
    width, height = int(tags[b"W"]), int(tags[b"H"])
    colours = tags.get(b"C", "420")
    across, down = {"420": (2, 2), "422": (2, 1), "411": (4, 1)}.get(colours[:3], (1, 1))
    chroma = 0 if colours.startswith("mono") else 2 * -(-width // across) * -(-height // down)
    samples = width * height * (1 + colours.endswith("alpha")) + chroma
    return samples * (2 if re.search(r"(p|mono)\d+$", colours) else 1)


def has_half_samples(header: bytes) -> bool:
    """Whether half the bytes of a row of luma, as some writers count the chroma, end within a sample."""
    return bool(re.search(rb" W\d*[13579]\s", header) and re.search(rb" C42[02]p(9|1\d)\s", header))


def refuse_misread(name: str, header: bytes) -> None:
    if found := _MISREAD.search(header):
        raise FileError(
            f"{name} is Y4M of the format {found[1].decode()}, which cannot be read: "
            "make it integers of 8, 10, 12 or 16 bits, and for 4:1:1 of 8"
        )
