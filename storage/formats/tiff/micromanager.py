"""Micro-Manager's stacks. An index in each file places its pages, and each stage position is a series."""

import itertools
from collections import defaultdict
from functools import partial
from pathlib import Path
from typing import Any

import tifffile

from clearstack.storage.formats.tiff.ome import ome_xml
from clearstack.storage.formats.tiff.series import Contents, Offer, Pile, Series, glance, reopened, sides
from clearstack.storage.formats.tiff.wholeness import reading
from clearstack.storage.model.errors import FileError

_MARK = "_MMStack"  # in each name, after the part that the files of an acquisition share
Places = dict[tuple[int, ...], tuple[Path, Any, int]]  # for each (t, z, c): the file, and its page's offset


def micromanager_contents(path: Path, file: Any) -> Contents | None:
    """None if the file has no index, as after another program has saved it."""
    tags = file.micromanager_metadata if file.is_mmstack else {}
    if "IndexMap" not in tags or "Frames" not in (summary := tags.get("Summary", {})):
        return None
    positions: dict[int, Places] = defaultdict(dict)
    members = {path: file} | _others(path, summary)
    for member, opened in members.items():
        for c, z, t, position, offset in opened.micromanager_metadata["IndexMap"].tolist():
            if offset:
                positions[position].setdefault((t, z, c), (member, opened, offset))
    planned = Pile("TZC", tuple(max(int(summary.get(n, 1)), 1) for n in ("Frames", "Slices", "Channels")))
    offers = {}
    for position in range(max(int(summary.get("Positions", 1)), max(positions) + 1)):
        places = positions[position]
        title = f"{sides(planned.squeezed().shape + file.pages.first.shape)} (position {position})"
        holders = {member for member, _, _ in places.values()}
        offers[position + 1] = Offer(title, holders, partial(_series, path, file, planned, places))
    return Contents(offers, set(members))


def _others(path: Path, summary: dict[str, Any]) -> dict[Path, Any]:
    """The other files of the acquisition, which start with the same summary."""
    starts = tuple(f"{start}{_MARK}" for start in (path.name.partition(_MARK)[0], summary.get("Prefix", "")))
    found = {}
    for other in sorted(path.parent.glob("*.tif")):
        if other != path and other.name.startswith(starts):
            with reading(other), reopened(file := glance(other)):
                tags = file.micromanager_metadata if file.is_mmstack else {}
            if "IndexMap" in tags and tags.get("Summary") == summary:
                found[other] = file
    return found


def _series(path: Path, file: Any, planned: Pile, places: Places) -> Series:
    sizes, warnings = _sizes(path, file), []
    reached = [max(indices) + 1 for indices in zip(*places, strict=True)] or [0, 0, 0]
    pile = Pile(planned.axes, tuple(map(max, planned.shape, reached)))
    # The summary is written first, as a plan. The OME-XML is written last, and says how far it went.
    if reached[0] < planned.shape[0] and sizes.get("SizeT") == str(reached[0]):
        pile = Pile(pile.axes, (reached[0], *pile.shape[1:]))
        warnings.append(f"{path} was stopped after {reached[0]} of {planned.shape[0]} time points")
    if len(places) < pile.pages:
        raise FileError(
            f"{path} is of a Micro-Manager acquisition with {pile.pages} planes at this position, of which "
            f"{len(places)} are here: put all its files in one folder, under their own names. "
            "If it was stopped early or skips planes, save it anew"
        )
    order = [places[index] for index in itertools.product(*map(range, pile.shape))]

    def page(number: int) -> Any:
        member, holder, offset = order[number]
        with reading(member), reopened(holder):
            holder.filehandle.seek(offset)
            return tifffile.TiffPage(holder, number)

    return pile.series("mmstack", page, sizes=sizes, warnings=warnings)


def _sizes(path: Path, file: Any) -> dict[str, Any]:
    """By OME's names. Only a file that was closed has them as XML."""
    summary = file.micromanager_metadata["Summary"]
    plane = file.pages.first.tags.valueof("MicroManagerMetadata") or {}
    pixel = plane.get("PixelSizeUm") or summary.get("PixelSize_um")
    sizes = {"PhysicalSizeX": pixel, "PhysicalSizeY": pixel, "PhysicalSizeZ": summary.get("z-step_um")}
    sizes["TimeIncrement"] = float(summary.get("Interval_ms") or summary.get("WaitInterval") or 0) / 1000
    root = ome_xml(path, file)
    pixels = None if root is None else root.find(".//{*}Pixels")
    return sizes if pixels is None else sizes | pixels.attrib
