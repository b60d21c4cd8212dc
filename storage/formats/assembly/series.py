"""An output folder with a sealed file for each frame."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

from clearstack.storage.formats.assembly.seals import seal
from clearstack.storage.formats.assembly.staging import Staging
from clearstack.storage.model.clip import Clip, Frame
from clearstack.storage.model.writers import Extent, Parts
from clearstack.storage.places.paths import remove, sync


class FrameFiles(NamedTuple):
    """How a format names and writes the file of the frame with a number."""

    name_of: Callable[[Clip, int], str]
    write_frame: Callable[[Clip, int, Frame, Path], None]

    def write(self, clip: Clip, folder: Path) -> None:
        folder.mkdir()
        for number, frame in enumerate(clip.frames()):
            path = folder / self.name_of(clip, number)
            self.write_frame(clip, number, frame, path)
            seal(path, path.name)

    def in_parts(self, clip: Clip, folder: Path) -> Parts:
        staging = Staging(folder)
        staging.output.mkdir(exist_ok=True)
        return Parts(partial(self._write_part, staging), partial(self._join, staging))

    def _write_part(self, staging: Staging, clip: Clip, numbers: range) -> list[Extent]:
        extents = []
        for number, frame in zip(numbers, clip.frames(), strict=True):
            path = staging.output / self.name_of(clip, number)
            with staging.drafting(path) as draft:
                self.write_frame(clip, number, frame, draft)
                seal(draft, path.name)
                extents.append(Extent(path, 0, draft.stat().st_size))
        sync(staging.output)
        return extents

    def _join(self, staging: Staging, clip: Clip, parts: Sequence[range]) -> Path:
        names = {self.name_of(clip, number) for numbers in parts for number in numbers}
        for stray in [path for path in staging.output.iterdir() if path.name not in names]:
            remove(stray)
        staging.clear_drafts()
        return staging.output
