"""Writing DPX. A frame that came from DPX keeps its header, in which only what has changed is set."""

from fractions import Fraction
from functools import partial
from pathlib import Path

import numpy as np

from clearstack.storage.formats.film.dpx.header import STANDARD, Header
from clearstack.storage.formats.film.dpx.packing import FILLED, PACKED, WORD, pack, row_bytes
from clearstack.storage.formats.film.dpx.reader import (
    DEPTHS,
    DESCRIPTORS,
    header_of,
    names_scanner,
    stride_of,
)
from clearstack.storage.formats.film.reels import original_of
from clearstack.storage.formats.pictures.single import check_one_frame, only_frame
from clearstack.storage.model.choices import Destination
from clearstack.storage.model.clip import Clip
from clearstack.storage.model.errors import FileError
from clearstack.storage.model.layout import Array
from clearstack.storage.model.writers import Writer

_COPIES = 6  # of a frame, while it is packed


def dpx_writer(clip: Clip, to: Destination) -> Writer:
    check_one_frame(layout := clip.layout, to.path)
    if layout.channels not in DESCRIPTORS or layout.dtype not in ("uint8", "uint16"):
        instead = "give --bits 8, 10, 12 or 16" if layout.depth and clip.gain else "write TIFF"
        raise FileError(f"a DPX cannot hold {layout.channels} {layout.dtype} channels: {instead}")
    write = partial(_write, f"Clearstack {to.provenance.record.get('version', '')}", to.encoding.rate)
    return Writer(write, memory=_COPIES * layout.bytes_per_frame, needs_length=True)


def _write(creator: str, rate: Fraction | None, clip: Clip, path: Path) -> None:
    layout, original = clip.layout, original_of(clip, "dpx")
    header = header_of(original) if original else _new_header(clip, creator)
    tight = bool(original and (stride_of(original, header) or 0) % WORD and not header["line_padding"])
    if rate:
        _set_rate(header, float(rate))
    _set_depth(header, next(bits for bits in DEPTHS if bits >= (layout.depth or 0)))
    picture = np.dstack(only_frame(clip).planes)[header.steps]
    rows = _rows(picture, header, tight=tight)
    start = len(header.content)
    header.set(width=layout.width, height=layout.height, size=start + rows.nbytes)
    header.set(offset=start, element_offset=start)
    header.set(**{name: 0 for name in ("line_padding", "image_padding") if header[name]})
    with path.open("wb") as file:
        file.write(header.content)
        file.write(np.ascontiguousarray(rows).data)


def _rows(picture: Array, header: Header, *, tight: bool) -> Array:
    """Rows fill whole words, except for the programs that read them otherwise, as their own files show."""
    bits, packing = header["bits"], header["packing"]
    if bits == 10 and packing != PACKED and names_scanner(header):
        picture = picture.reshape(1, -1, picture.shape[2])
    rows = pack(picture, bits, packing, header.order)
    return rows[:, : row_bytes(picture[0].size, bits, packing)] if tight else rows


def _new_header(clip: Clip, creator: str) -> Header:
    header, aspect = Header.blank(), clip.aspect or Fraction(1)
    header.set(creator=creator.encode(), descriptor=DESCRIPTORS[clip.layout.channels])
    header.set(aspect_across=aspect.numerator, aspect_down=aspect.denominator)
    if clip.interval:
        _set_rate(header, 1 / clip.interval)
    return header


def _set_rate(header: Header, rate: float) -> None:
    if (size := len(header.content)) < STANDARD:  # it lacks the part that has the rates
        whole = Header.blank(header.order)
        header.content += whole.content[size:]
        header.set(industry_size=whole["industry_size"])
    header.set(film_rate=rate, video_rate=rate)


def _set_depth(header: Header, bits: int) -> None:
    """The codes of black and white follow the values."""
    if (before := header["bits"]) == bits:
        return
    header.set(bits=bits, packing=FILLED if bits in (10, 12) else PACKED)
    if not before:
        header.set(low_code=0, high_code=2**bits - 1)
        return
    for name in ("low_code", "high_code", "black_code", "white_code"):
        if (code := header[name]) and 0 < code < 2**before:
            header.set(**{name: round(code * (2**bits - 1) / (2**before - 1))})
