"""A DICOM series as a clip of real values, such as Hounsfield units."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TypeVar

import numpy as np

from clearstack.storage.formats.dicom.completeness import check_whole, doubts
from clearstack.storage.formats.dicom.decoding import decode
from clearstack.storage.formats.dicom.headers import Slice, slices_of
from clearstack.storage.formats.dicom.series import arrange, choose
from clearstack.storage.model.choices import Opening, Spread
from clearstack.storage.model.clip import Clip, Frame
from clearstack.storage.model.errors import FileError
from clearstack.storage.model.layout import Array, Layout
from clearstack.storage.model.packing import integer_type, stored_range

Item = TypeVar("Item")

_LOT = 128  # files that one task opens


@dataclass(frozen=True)
class Series:
    slices: list[Slice]  # one for each frame of the clip


def open_dicom(asked: Opening) -> Clip:
    """Open one series among the files, with its slices in order and its values rescaled."""
    path, files, wanted, spread = asked.path, asked.files, asked.series, asked.spread
    if len(files) <= _LOT:
        spread = map
    else:
        path, files = path.absolute(), [file.absolute() for file in files]
    found = [one for lot in spread(_slices_in, _lots(files)) for one in lot]
    if not found:
        raise FileError(f"{path} is DICOM with no pictures: give the folder that holds the slices")
    chosen, notes = choose(path, found, wanted)
    check_whole(path, files, found, chosen)
    slices, depth, spacing, geometry, remarks, warnings = arrange(path, chosen)
    warnings += doubts(path, files, found, slices, depth)
    file, picture = slices[0].file, slices[0].file.picture
    paddings = {
        None if one.file.padding is None else one.file.padding * one.packing.slope + one.packing.intercept
        for one in slices
    }
    layout = Layout(
        len(slices),
        picture.height,
        picture.width,
        3 if picture.colour else 1,
        _real_type(slices, spread),
        "rgb" if picture.colour else "grey",
        "t" * (len(slices) > max(depth, 1)) + "z" * bool(depth) + "yx" + "c" * picture.colour,
        slices=depth,
        spacing=spacing,
        padding=paddings.pop() if len(paddings) == 1 else None,
    )
    notes += remarks + ["zero is shown as white, which only a DICOM output keeps"] * file.inverted
    frames = partial(_frames, slices, layout.dtype)
    plain = all(one.packing == (1, 0) for one in slices)
    bits = (picture.bits if plain else 0) if layout.depth else None
    clip = Clip(layout, frames, seek=frames, notes=notes, geometry=geometry, stored_bits=bits)
    return replace(clip, files=asked.files, header=Series(slices), warnings=warnings)


def _lots(items: Sequence[Item]) -> list[Sequence[Item]]:
    return [items[start : start + _LOT] for start in range(0, len(items), _LOT)]


def _slices_in(files: Sequence[Path]) -> list[Slice]:
    return [one for file in files for one in slices_of(file)]


def _real_ends(slices: Sequence[Slice]) -> Array:
    pairs = zip(slices, _stored(slices), strict=True)
    ends = [one.packing.unpack(np.array([values.min(), values.max()]), float) for one, values in pairs]
    return np.array([np.min(ends), np.max(ends)])


def _real_type(slices: list[Slice], spread: Spread) -> str:
    """Where the headers cannot vouch that the real values fit in 16 bits, the pixels decide."""
    picture, packings = slices[0].file.picture, {one.packing for one in slices}
    if packings == {(1, 0)}:
        return np.dtype(picture.stored).name
    if picture.stored[0] == "f" or not all(packing.whole for packing in packings):
        return np.result_type(picture.stored, np.float32).name
    limits = np.array(stored_range(picture.stored, picture.bits))
    ends = [packing.unpack(limits, float) for packing in packings]
    if integer_type(np.min(ends), np.max(ends)) != "int16":
        ends = list(spread(_real_ends, _lots(slices)))
    return integer_type(np.min(ends), np.max(ends))


def _stored(slices: Sequence[Slice]) -> Iterator[Array]:
    wanted = [(one.file.path, one.index) for one in slices]
    return decode(wanted, compressed=any(one.file.compressed for one in slices))


def _frames(slices: list[Slice], dtype: str, first: int = 0) -> Iterator[Frame]:
    for number, values in enumerate(_stored(slices[first:]), first):
        real = slices[number].packing.unpack(values, dtype)
        yield Frame(list(np.moveaxis(np.atleast_3d(real), 2, 0)), number)
