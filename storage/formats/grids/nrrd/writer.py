"""Writing an NRRD. From an NRRD it keeps the keys and the space, and all fields that still hold."""

import math
import re
from functools import partial

from clearstack.storage.formats.assembly.skeletons import RECORD_ROOM
from clearstack.storage.formats.grids.clips import Source, source_of
from clearstack.storage.formats.grids.nrrd.axes import kinds_of
from clearstack.storage.formats.grids.nrrd.header import TYPES, Header
from clearstack.storage.formats.grids.placing import affine_in, grid_axes
from clearstack.storage.formats.grids.texts import as_header, numerals
from clearstack.storage.formats.grids.writing import Heading, grid_writer, without_halves
from clearstack.storage.model.choices import Destination
from clearstack.storage.model.clip import Clip
from clearstack.storage.model.geometry import SYMBOLS
from clearstack.storage.model.layout import Array
from clearstack.storage.model.writers import Writer

_RECORD = "clearstack:="
_FRAMES_INTERLEAVED = re.compile("[yx].*[tz]")  # which cannot be written a frame at a time
_OF_THE_SAMPLES = {"type", "endian", "encoding", "data file", "line skip", "byte skip", "min", "max"}
_OF_THE_SCALE = {"old min", "old max", "sample units"}
_OF_THE_SPACE = {"space", "measurement frame"}
_ASCII_SYMBOLS = SYMBOLS | {"micrometer": "um", "angstrom": "angstrom"}


def nrrd_writer(clip: Clip, to: Destination) -> Writer:
    return grid_writer(_head, partial(_head, room=RECORD_ROOM))


def _head(clip: Clip, room: int = 0) -> Heading:
    """An empty comment pads the record to `room` bytes."""
    source, stored = source_of(clip, Header), without_halves(clip.layout)
    if source and source.describes(clip) and not _FRAMES_INTERLEAVED.search(source.layout.axes):
        axes, stale = source.layout.axes, _OF_THE_SAMPLES | (_OF_THE_SCALE if clip.gain else set())
        fields = {name: value for name, value in source.header.fields.items() if name not in stale}
    else:
        fields = _described(clip, axes := grid_axes(clip), source)
    fields = {"type": TYPES[stored.str[1:]][0], **fields, "endian": "little", "encoding": "raw"}
    pairs = source.header.pairs if source else []
    earlier = [pair for pair in pairs if pair.startswith(_RECORD)]
    record = as_header([_RECORD + clip.stamp] if clip.stamp else earlier)
    lines = [f"{name}: {value}" for name, value in fields.items()] + [p for p in pairs if p not in earlier]
    padding = b"#".ljust(room - len(record)) + b"\n" if room else b""
    return Heading(as_header(["NRRD0005", *lines]) + record + padding + b"\n", axes, stored)


def _described(clip: Clip, axes: str, source: Source[Header] | None) -> dict[str, str]:
    """Volumes are a list, as 3D Slicer has them. Frames are time, which ITK takes as a third axis."""
    layout, letters = clip.layout, axes[::-1]
    kinds = {"c": _kind_of_channels(clip, source), "t": "list" if "z" in axes else "time"}
    fields = {"dimension": str(len(axes)), "sizes": numerals(layout.shape(letters))}
    fields["kinds"] = " ".join(kinds.get(letter, "domain") for letter in letters)
    # ITK and 3D Slicer take any length as millimetres, so only an NRRD's own unit is kept.
    unit = (source and clip.geometry.unit) or "millimeter"
    spatial = ""
    if (affine := affine_in(clip, unit)) is not None:
        spatial = letters.replace("c", "")[:3]
        fields |= _space(affine, letters, spatial, source)
        if clip.geometry.unit:
            fields["space units"] = " ".join([f'"{_ASCII_SYMBOLS[unit]}"'] * len(spatial))
    if clip.interval and "t" in letters and "t" not in spatial:
        fields["spacings"] = numerals([clip.interval if letter == "t" else math.nan for letter in letters])
        fields["units"] = " ".join('"s"' if letter == "t" else '""' for letter in letters)
    return fields


def _kind_of_channels(clip: Clip, source: Source[Header] | None) -> str:
    if clip.layout.colour == "rgb":
        return "RGBA-color" if clip.layout.alpha else "RGB-color"
    if source and "c" in source.layout.axes:
        return kinds_of(source.header)[source.layout.axes[::-1].index("c")]
    return "list" if clip.layout.channels == 3 and clip.layout.depth else "vector"  # which would read as RGB


def _space(affine: Array, letters: str, spatial: str, source: Source[Header] | None) -> dict[str, str]:
    rank, fields = len(spatial), {"space": "left-posterior-superior"}
    if rank == 2:
        fields = {"space dimension": "2"}
    elif source and (own := source.header.fields.get("space")) and not re.search("(?i)time$|st$", own):
        affine = (affine.T * source.header.signs).T
        fields = {name: text for name, text in source.header.fields.items() if name in _OF_THE_SPACE}
    *edges, origin = (f"({numerals(column[:rank], ',')})" for column in affine.T)
    directions = dict(zip(spatial, edges, strict=False))
    fields["space directions"] = " ".join(directions.get(letter, "none") for letter in letters)
    return fields | {"space origin": origin}
