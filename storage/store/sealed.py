"""Finished stores: arrays with the description that seals them. docs/formats.md defines them."""

import base64
import json
import struct
from dataclasses import asdict, replace
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import zarr
from zarr.codecs import ZstdCodec

from clearstack.storage.model.clip import LEFT, Clip, Hdr, Playback, Timecode, batched, stacked
from clearstack.storage.model.errors import FileError, warnings_ignored
from clearstack.storage.model.geometry import Geometry, as_spacing, length_unit
from clearstack.storage.model.layout import CHANNEL_NAMES, Array, Layout
from clearstack.storage.model.packing import Packing
from clearstack.storage.model.stack import Stack
from clearstack.storage.places.paths import remove
from clearstack.storage.store.arrays import create_arrays, image_axes, input_chunk, open_stack
from clearstack.storage.store.chunks import Chunks, store_at

FORMAT = 1
_AXIS_TYPES = {"t": "time", "c": "channel", "z": "space", "y": "space", "x": "space"}
_FRACTIONS = ("time_base", "rate", "aspect")
_EXTRAS = ("hdr", "timecode", "chroma_location")  # kept apart, since earlier releases take no unknown tag


class Description(NamedTuple):
    """What the attribute `clearstack` says of a store."""

    layout: Layout
    geometry: Geometry
    packing: Packing
    playback: Playback | None
    record: dict[str, Any]

    @staticmethod
    def of(path: Path, group: Any) -> "Description":
        stated = group.attrs["clearstack"]
        if stated["format"] > FORMAT:
            raise FileError(f"{path} has store format {stated['format']}, from a later Clearstack: upgrade")
        fields: dict[str, Any] = {
            key: tuple(value) if isinstance(value, list) else value for key, value in stated["layout"].items()
        }
        playback = None
        if tags := stated.get("playback"):
            playback = Playback(**tags | {key: Fraction(tags[key]) for key in _FRACTIONS if tags[key]})
            playback = _with_extras(playback, stated.get("playback_extras", {}))
        geometry, packing = Geometry(**stated["geometry"]), Packing(**stated["packing"])
        return Description(Layout(**fields), geometry, packing, playback, stated["made_by"])


def _extras(playback: Playback) -> dict[str, Any]:
    extras = {
        "hdr": any(playback.hdr) and playback.hdr._asdict(),
        "timecode": playback.timecode and playback.timecode._asdict(),
        "chroma_location": playback.chroma_location != LEFT and playback.chroma_location,
    }
    return {key: value for key, value in extras.items() if value}


def _with_extras(playback: Playback, extras: dict[str, Any]) -> Playback:
    return replace(
        playback,
        hdr=Hdr(**extras.get("hdr", {})),
        timecode=Timecode(**extras["timecode"]) if "timecode" in extras else None,
        chroma_location=extras.get("chroma_location", 0),
    )


def seal_store(path: Path, clip: Clip, provenance: dict[str, Any]) -> None:
    """Add what makes the arrays a finished store."""
    group = zarr.open_group(store_at(path), mode="r+", use_consolidated=False)
    layout, playback, times = clip.layout, clip.playback, clip.times
    description: dict[str, Any] = {"format": FORMAT, "layout": asdict(layout), "made_by": provenance}
    description |= {"geometry": asdict(clip.geometry), "packing": clip.packing._asdict()}
    if playback and times is not None:
        description["playback"] = {
            key: str(value) if isinstance(value, Fraction) else value
            for key, value in asdict(playback).items()
            if key not in _EXTRAS
        }
        if extras := _extras(playback):
            description["playback_extras"] = extras
        columns = {
            "start": times[:, 0],
            "duration": times[:, 1],
            "t": times[:, 0] * float(playback.time_base),
        }
        whole: dict[str, Any] = {
            "config": {"write_empty_chunks": True},
            "compressors": ZstdCodec(checksum=True),
        }
        for name, column in columns.items():
            group.create_array(name, data=column, dimension_names=["t"], overwrite=True, **whole)
    attributes: dict[str, Any] = {"clearstack": description}
    if "image" in group:
        group["image"].update_attributes(_image_attributes(clip))
        attributes["ome"] = _ome(clip)
        for axis, places in layout.coordinates().items():
            group.create_array(axis, data=places, dimension_names=[axis], overwrite=True)
        if layout.colour in CHANNEL_NAMES:
            description["channels"] = [*CHANNEL_NAMES[layout.colour], *["alpha"] * layout.alpha]
    group.update_attributes(attributes)
    with warnings_ignored():  # zarr calls this an extension, but xarray asks for it
        zarr.consolidate_metadata(store_at(path))


def _image_attributes(clip: Clip) -> dict[str, Any]:
    """The input's attributes. A spacing among them gives way to the clip's, if that is another."""
    attributes, spacing = dict(clip.attributes), clip.layout.spacing
    if spacing and "spacing" in attributes:
        if as_spacing(np.ravel(attributes["spacing"])) != spacing:
            attributes["spacing"] = list(spacing)
        if length_unit(attributes.get("unit")) not in (None, clip.geometry.unit):
            attributes["unit"] = clip.geometry.unit
    fill = attributes.get("_FillValue")
    if np.dtype(clip.layout.dtype).kind == "f" and isinstance(fill, int | float):  # in xarray's own encoding
        attributes["_FillValue"] = base64.b64encode(struct.pack("<d", fill)).decode()
    return attributes


def write_store(clip: Clip, path: Path, provenance: dict[str, Any], *, planar: bool = False) -> None:
    """Copy a clip's frames into a new store, which grows as they come."""
    layout = clip.layout
    remove(path)
    create_arrays(path, layout, input_chunk(layout), planar=planar)
    stack, times, length = open_stack(path, layout, writable=True), [], 0
    growing = stack.axes[0] == "t" and not layout.slices
    for span, planes, batch in batched(clip, 4):
        if (length := span.stop) > stack.arrays[0].writer.shape[0] and growing:
            _resize(stack, 2 * length)
        stack.write((span, *layout.box[1:]), planes)
        times.append(np.array([(frame.start, frame.duration) for frame in batch], np.int64))
        layout = replace(layout, interlaced=layout.interlaced or any(frame.interlaced for frame in batch))
    if growing:
        _resize(stack, length)
    seal_store(
        path, replace(clip, layout=replace(layout, length=length), times=np.concatenate(times)), provenance
    )


def is_store(path: Path) -> bool:
    """Whether this is a finished store of Clearstack's."""
    try:
        return "clearstack" in json.loads((path / "zarr.json").read_text()).get("attributes", {})
    except (FileNotFoundError, NotADirectoryError, ValueError):
        return False


def open_store(path: Path) -> Clip:
    """Open a store that is as Clearstack wrote it."""
    group = zarr.open_group(store_at(path, read_only=True), mode="r", use_consolidated=False)
    layout, geometry, packing, playback, record = Description.of(path, group)
    stack = open_stack(path, layout)
    array = stack.arrays[0].reader
    if (array.shape, array.dtype.name) != (layout.shape(stack.axes), layout.dtype):
        raise FileError(f"{path} was resized or cast after it was written: write it again")
    return stacked(
        stack,
        _read_times(path, layout.length) if playback else None,
        playback=playback,
        attributes=array.attrs.asdict(),
        record=record,
        geometry=geometry,
        packing=packing,
    )


def _read_times(path: Path, length: int) -> Array:
    columns = []
    for name in ("start", "duration"):
        if not (path / name / "zarr.json").is_file():
            raise FileError(f"{path} has lost the array {name}, which times its frames: put it back")
        columns.append(Chunks.own(path, name, writable=False)[(slice(None),)])
        if columns[-1].shape != (length,):
            raise FileError(f"{path} has {length} frames, but {columns[-1].size} in {name}: write it again")
    return np.stack(columns, axis=1)


def _resize(stack: Stack, length: int) -> None:
    for array in stack.arrays:
        array.writer.resize((length, *array.writer.shape[1:]))


def _ome(clip: Clip) -> dict[str, Any]:
    layout, playback, geometry = clip.layout, clip.playback, clip.geometry
    steps = dict(zip("zyx", layout.spacing or (), strict=False))
    units = dict.fromkeys(steps if geometry.unit else (), geometry.unit)
    if interval := clip.interval:
        steps["t"], units["t"] = interval, "second"
    if playback:
        steps["x"] = float(playback.aspect or 1)
    names = image_axes(layout)
    axes = [{"name": a, "type": _AXIS_TYPES[a], **({"unit": units[a]} if a in units else {})} for a in names]
    moves: list[Any] = [{"type": "scale", "scale": [steps.get(axis, 1.0) for axis in names]}]
    if geometry.affine:
        corner = dict(zip("xyz", geometry.matrix(None)[:3, 3].tolist(), strict=True))
        moves.append({"type": "translation", "translation": [corner.get(axis, 0.0) for axis in names]})
    dataset = {"path": "image", "coordinateTransformations": moves}
    return {"version": "0.5", "multiscales": [{"name": "image", "axes": axes, "datasets": [dataset]}]}
