"""Whether a folder or a store holds only what Clearstack can prove that it made."""

import json
import re
from collections.abc import Callable
from pathlib import Path

from clearstack.storage.formats.assembly.seals import is_sealed
from clearstack.storage.formats.table import is_our_dicom
from clearstack.storage.model.layout import Layout
from clearstack.storage.outputs.contents import members
from clearstack.storage.outputs.stamps import stamp_in
from clearstack.storage.places.paths import PUBLISHING, is_remote
from clearstack.storage.store.arrays import image_axes
from clearstack.storage.store.sealed import is_store

_TIMES = ("t", "start", "duration")
_BEFORE_SEALS = "0.1.0"


def foreign_member(folder: Path) -> str | None:
    """The name of something in a folder or a prefix that is not Clearstack's own output, if there is any."""
    is_ours = _judge(folder)
    return next((name.removesuffix("@") for name in members(folder) if not is_ours(name)), None)


def _judge(folder: Path) -> Callable[[str], object]:
    if is_store(folder):
        return _store_keys(_described_arrays(folder)).fullmatch
    if (folder / PUBLISHING).exists():  # a store is described last, so half of one has no description
        keys = _store_keys(["image", *_TIMES, *"zyx"])
        return lambda name: keys.fullmatch(name) or _is_our_frame(folder / name)
    return lambda name: _is_our_frame(folder / name)


def _store_keys(arrays: list[str]) -> re.Pattern[str]:
    unfinished = r"\.[0-9a-f]{32}\.partial"  # as a killed task leaves it
    return re.compile(rf"zarr\.json|({'|'.join(arrays)})/(zarr\.json|c(/\d+)*(/|{unfinished})?)")


def _described_arrays(store: Path) -> list[str]:
    """The arrays that were written. None counts if another program has changed or annotated the store."""
    try:
        attributes = json.loads((store / "zarr.json").read_text())["attributes"]
        shape = json.loads((store / "image/zarr.json").read_text())["shape"]
        layout = Layout(**attributes["clearstack"]["layout"])
    except (FileNotFoundError, ValueError, KeyError, TypeError):
        return []
    if attributes.keys() - {"clearstack", "ome"} or tuple(shape) != layout.shape(image_axes(layout)):
        return []
    return ["image", *layout.coordinates(), *(_TIMES if "playback" in attributes["clearstack"] else ())]


def _is_our_frame(path: Path) -> bool:
    if is_remote(path) or not path.is_file():
        return False
    return is_sealed(path) or _is_from_before_seals(path)


def _is_from_before_seals(path: Path) -> bool:
    """The first release left only its record, and in DICOM its name and an empty preamble."""
    if re.fullmatch(r"\d{6}\.dcm", path.name) and is_our_dicom(path):
        with path.open("rb") as file:
            return not any(file.read(128))
    return (
        bool(re.fullmatch(r".*\d.*\.(png|tif)", path.name)) and stamp_in(path).get("version") == _BEFORE_SEALS
    )
