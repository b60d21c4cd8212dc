"""A stack that was written a page or a block at a time. Tifffile makes a series of each write."""

import json
from collections.abc import Hashable
from functools import partial
from pathlib import Path
from typing import Any

from clearstack.storage.formats.tiff.series import Offer, Pile, Series, described_pile, sides

_UNNAMED = "QI"


def appended_stack(path: Path, file: Any) -> Offer | None:
    """All series as one, unless anything says that they are different things."""
    blocks = _blocks(file)
    named = {block.axes for block in blocks if block.axes not in _UNNAMED}
    if len(blocks) < 2 or named not in (set(), {"Z"}, {"T"}):
        return None
    pile = Pile("".join(named) or "I", (len(file.pages),))
    # Blocks may as well be whole volumes.
    joined = f"the {len(blocks)} series of {path.name} are read as one stack: --series takes one alone"
    find = partial(_series, pile, [joined] * (len(blocks) < pile.pages))
    return Offer(sides(pile.shape + file.pages.first.shape), {path}, partial(find, file), find)


def _series(pile: Pile, notes: list[str], file: Any) -> Series:
    return pile.series("shaped", file.pages.get, notes=notes)


def _blocks(file: Any) -> list[Pile]:
    """The pages of each write, if all are alike and account for the whole file."""
    blocks, looks, start = [], set(), 0
    while start < len(file.pages):
        key = file.pages.get(start)
        if not (key.shaped_description or "").startswith("{") or key.is_reduced or key.subifds:
            return []
        tags = json.loads(key.shaped_description)
        block = described_pile(tags, key)
        looks.add((tags.get("name"), _look(key)))
        if len(looks) > 1 or not block or len(block.axes) > 1 or tags.get("truncated"):
            return []
        blocks.append(block)
        start += block.pages
    return blocks if start == len(file.pages) else []


def _look(page: Any) -> Hashable:
    """What the pages of a stack share. Their compression may differ."""
    palette = None if page.colormap is None else page.colormap.tobytes()
    return page.shape, page.dtype, page.photometric, page.resolution, page.resolutionunit, palette
