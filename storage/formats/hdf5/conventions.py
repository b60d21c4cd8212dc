"""Where beamlines keep the parts of a scan: by Data Exchange, and by NeXus with its image keys."""

import re
from collections.abc import Iterator
from pathlib import PurePosixPath
from typing import Any, NamedTuple

import h5py
import numpy as np

from clearstack.storage.model.acquisition import FRAMES, ROWS
from clearstack.storage.model.choices import Spacing
from clearstack.storage.model.geometry import in_one_unit

_DEEPEST = 5  # groups above a detector
_OF_A_STAGE = re.compile(r"theta|rot|angle|omega", re.IGNORECASE)
# The sizes across and down, best first. Those at the sample come before those of the camera.
_EXCHANGE_PIXELS = (
    "instrument/detector/actual_pixel_size_{}",
    "instrument/detection_system/objective/resolution",
    "instrument/objective/resolution",
)
_EXCHANGE_CAMERA = (
    "instrument/detector/pixel_size_{}",
    "instrument/detector/{}_pixel_size",
    "instrument/detector/pixel_size",
)
_MAGNIFICATIONS = "instrument/objective/magnification", "instrument/detection_system/objective/magnification"


class Pixel(NamedTuple):
    spacing: Spacing | None = None  # of a stack of projections
    unit: str | None = None


class Parts(NamedTuple):
    """The names of a scan's datasets."""

    data: str
    axis: int = FRAMES  # along which the angle changes
    angles: str | None = None
    flats: str | None = None
    darks: str | None = None
    keys: str | None = None  # which tell the projections, flats and darks among the data
    pixel: Pixel = Pixel()


def scans_in(file: Any) -> list[Parts]:
    """Each once, though NeXus links to a dataset from many places. Those whose data dangles come last."""
    found = [*_exchanges(file), *_nexus_scans(file)]
    by_data: dict[Any, Parts] = {}
    for parts in sorted(found, key=lambda parts: not parts.angles):
        if getattr(data := member(file, parts.data), "ndim", 0) == 3:
            by_data.setdefault(data, parts)
    # Other instruments have keys too, and their files are often not copied with the scan.
    dangling = [one for one in found if member(file, one.data) is None and (one.angles or not by_data)]
    entries = {_entry_of(one) for one in by_data.values()}
    return [
        *by_data.values(),
        *{_entry_of(one): one for one in dangling if _entry_of(one) not in entries}.values(),
    ]


def _entry_of(parts: Parts) -> str:
    return parts.data.split("/")[1]


def member(group: Any, name: str) -> Any:
    try:
        return group.get(name)
    except (OSError, RuntimeError, ValueError, KeyError):  # a circle of links, or a dataset on the way
        return None


def text_of(value: Any) -> str:
    words = (one.decode(errors="replace") if isinstance(one, bytes) else str(one) for one in np.ravel(value))
    return ":".join(words).strip()


def _first(file: Any, *names: str) -> str | None:
    """A link that dangles counts, so that it is reported and not passed over."""
    for name in map(PurePosixPath, names):
        if isinstance(group := member(file, str(name.parent)), h5py.Group) and name.name in list(group):
            return str(name)
    return None


def _exchanges(file: Any) -> Iterator[Parts]:
    for group in (f"/{name}" for name in file if re.fullmatch(r"exchange\w*", name)):
        if data := _first(file, f"{group}/data"):
            axes = text_of(getattr(member(file, data), "attrs", {}).get("axes", "")).split(":")
            angles, flats, darks = (
                _first(file, f"{group}/{name}") for name in ("theta", "data_white", "data_dark")
            )
            if angles or flats or "theta" in axes:
                axis = ROWS if axes[1:2] == ["theta"] else FRAMES
                yield Parts(data, axis, angles, flats, darks, pixel=_exchange_pixel(file))


def _exchange_pixel(file: Any) -> Pixel:
    at_sample, camera = (
        _pixel(file, *(f"/measurement/{name}" for name in names))
        for names in (_EXCHANGE_PIXELS, _EXCHANGE_CAMERA)
    )
    if at_sample.spacing or not camera.spacing:
        return at_sample
    factors = (_positive(member(file, f"/measurement/{name}")) for name in _MAGNIFICATIONS)
    factor = next(filter(None, factors), 1)
    z, y, x = (step / factor for step in camera.spacing)
    return Pixel((z, y, x), camera.unit)


def _positive(dataset: Any) -> float | None:
    """Its first value. Beamlines also write numbers as text, such as "10x"."""
    if not isinstance(dataset, h5py.Dataset) or not dataset.size:
        return None
    try:
        number = float(text_of(np.ravel(dataset[()])[0]).rstrip("xX"))
    except ValueError:
        return None
    return number if 0 < number < np.inf else None


def _pixel(file: Any, *patterns: str) -> Pixel:
    for pattern in patterns:
        down, across = (member(file, pattern.format(axis)) for axis in "yx")
        if size := _positive(across):
            # Both conventions default to metres, but files with larger bare numbers do not keep to that.
            usual = "m" if size < 1e-3 else None
            sides = down if _positive(down) else across, across
            return Pixel(*in_one_unit((_positive(one), unit_of(one) or usual) for one in sides))
    return Pixel()


def unit_of(dataset: Any) -> str:
    return text_of(dataset.attrs.get("units", dataset.attrs.get("unit", "")))


def _nexus_scans(file: Any) -> Iterator[Parts]:
    for place, group in _groups(file, PurePosixPath("/"), set()):
        entries = [above for above in place.parents if above.name]
        keys = _first(file, f"{place}/image_key_control", f"{place}/image_key")
        own = f"{place}/rotation_angle"
        angles = _first(
            file, *(f"{one}/{g}/rotation_angle" for one in entries for g in ("sample", "data")), own
        )
        if not (keys or (angles and group.name.endswith("detector"))):
            continue
        if data := _first(file, f"{place}/data", *(f"{entry}/data/data" for entry in entries)):
            sizes = [f"{_literal(entry)}/sample/{{}}_pixel_size" for entry in entries]
            sizes += [f"{_literal(place)}/{{}}_{name}" for name in ("magnified_pixel_size", "pixel_size")]
            sizes += [f"{_literal(entry)}/instrument/detector/{{}}_pixel_size" for entry in entries]
            angles = angles or next((name for entry in entries for name in _stages(file, entry, data)), None)
            yield Parts(data, FRAMES, angles, keys=keys, pixel=_pixel(file, *sizes))


def _literal(name: PurePosixPath) -> str:
    return str(name).replace("{", "{{").replace("}", "}}")


def _groups(group: Any, place: PurePosixPath, above: set[Any]) -> Iterator[tuple[PurePosixPath, Any]]:
    for name in group if len(above) < _DEEPEST else ():
        if isinstance(inner := member(group, name), h5py.Group) and inner not in above:
            yield place / name, inner
            yield from _groups(inner, place / name, above | {inner})


def _stages(file: Any, entry: PurePosixPath, data: str) -> Iterator[str]:
    """Outside NXtomo, the angles lie beside the data under their motor's name: as read, or else as set."""
    pictures = member(file, data)
    for name in file[str(entry)] if pictures is not None else ():
        group = member(file, f"{entry}/{name}")
        if isinstance(group, h5py.Group) and member(group, "data") == pictures:
            motors = sorted(
                filter(_OF_A_STAGE.search, group), key=lambda key: (member(group, key) is None, key)
            )
            for motor in motors:
                if getattr(member(group, motor), "shape", pictures.shape[:1]) == pictures.shape[:1]:
                    yield f"{entry}/{name}/{motor}"
