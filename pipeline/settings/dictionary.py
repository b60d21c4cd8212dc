"""The dictionary of the sparse method as users give it: sharp pictures, or one that was saved."""

import hashlib
import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from clearstack.settings.psf import Psf
from clearstack.storage.formats import reading
from clearstack.storage.formats.folders import in_order
from clearstack.storage.model.axes import array_layout
from clearstack.storage.model.clip import Clip, stacked
from clearstack.storage.model.errors import FileError
from clearstack.storage.model.layout import Array
from clearstack.storage.model.stack import Stack
from clearstack.storage.outputs.targets import Guard
from clearstack.storage.places import dictionaries, paths
from clearstack.tasks.inverse.psfs import reach
from clearstack.tasks.kernels.threads import single_threaded
from clearstack.tasks.patches.distances import PATCH
from clearstack.tasks.pixels.scaling import fit_scale
from clearstack.tasks.sparse.dictionary import sampled, trained

_NARROWEST, _WIDEST = 3, 12  # margins of an atom
_FRAMES = 8  # of a clip that serve as examples


@dataclass(frozen=True)
class Dictionary:
    """Sharp patches (atom, y, x), from which the method sparse builds its result."""

    name: str  # for the record of a run: it changes when the atoms do
    atoms: Array = field(compare=False)  # float16, since each task takes them along

    def __str__(self) -> str:
        return self.name

    def save(self, path: Path, guard: Guard | None) -> None:
        """The same atoms are no conflict, so that an interrupted command can be repeated."""
        if path.suffix.lower() != (suffix := dictionaries.SUFFIX):
            raise FileError(f"a dictionary is saved as {suffix}: give {path.with_suffix(suffix)}")
        with suppress(FileError):
            if np.array_equal(dictionaries.load_dictionary(path), self.atoms):
                return
        with (guard or Guard()).writing(path) as staged:
            dictionaries.save_dictionary(staged, self.atoms)


@single_threaded()
def as_dictionary(examples: Any, psfs: Sequence[Psf], train: bool) -> Dictionary:
    given = list(examples) if isinstance(examples, list | tuple) else [examples]
    margin = max(reach(psf.values) for psf in psfs)
    if margin > _WIDEST:
        raise ValueError(
            f"the PSF reaches {margin} pixels, and sparse undoes up to {_WIDEST}: use the method idd"
        )
    if saved := [one for one in given if _is_path(one) and Path(one).suffix.lower() == dictionaries.SUFFIX]:
        if len(given) > 1:
            raise ValueError(f"{saved[0]} is a whole dictionary: give it with no other examples")
        atoms = dictionaries.load_dictionary(Path(saved[0]))
        if atoms.shape[1] < PATCH + 2 * margin:
            raise ValueError(
                f"{saved[0]} was made for a narrower PSF: make it again from its pictures, with this one"
            )
    else:
        atoms = sampled((picture for one in given for picture in _pictures(one)), max(margin, _NARROWEST))
    if not len(atoms):
        raise ValueError(f"the examples hold no detail: give sharp pictures of {PATCH}x{PATCH} or more")
    atoms = (trained(atoms.astype(np.float32)) if train else atoms).astype(np.float16)
    return Dictionary(f"{len(atoms)} atoms {hashlib.sha256(atoms.tobytes()).hexdigest()[:16]}", atoms)


def _is_path(example: Any) -> bool:
    return isinstance(example, str | os.PathLike)


def _pictures(example: Any) -> Iterator[Array]:
    """Yield a few frames (y, x) of each clip that an example names, in grey."""
    for clip in _clips(example):
        layout = clip.layout
        for number, frame in enumerate(clip.frames()):
            if number % -(-layout.length // _FRAMES) == 0:
                planes = [plane[None] for plane in frame.planes[: layout.colour_channels]]
                yield np.mean(list(map(fit_scale(planes).apply, planes)), axis=(0, 1))


def _clips(example: Any) -> Iterator[Clip]:
    """The pictures of a folder need not have one size."""
    if not _is_path(example):
        array = np.asarray(example)
        layout = array_layout(array.shape, array.dtype)
        yield stacked(Stack(layout, [array], layout.axes))
        return
    for path in paths.matching(str(example), str(example)) or [Path(example)]:
        for file in (path.is_dir() and in_order(path.iterdir())) or [path]:
            yield reading.as_shown(reading.open_clip(file))
