"""What a writer was given, to compare with what its output holds."""

import io
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from clearstack.storage.formats.assembly.staging import Staging
from clearstack.storage.model.clip import Clip, Frame
from clearstack.storage.model.layout import Array, Planes
from clearstack.storage.model.writers import Extent

_KEPT = 1 << 19  # samples of one plane. Of a larger one, evenly spaced rows are kept.
_JPEG_ERROR = 16  # RMS; pure noise, which JPEG keeps worst, comes back with about 5


class MismatchError(Exception):
    """An output is not what its writer was given."""


class Handed:
    """How many frames a writer was given, and samples of the first, the middle and the last."""

    def __init__(self, clip: Clip) -> None:
        self.clip, self.layout = clip, clip.layout
        self._wanted = sorted({0, clip.layout.length // 2, clip.layout.length - 1})
        self._samples: dict[int, Planes] = {}
        self._latest: tuple[int, Frame] | None = None

    def frames(self, first: int = 0) -> Iterator[Frame]:
        """A writer may go through them twice. A video's length is known only at their end."""
        number = -1
        for number, frame in enumerate(self.clip.frames(), first):
            if number in self._wanted:
                self._samples[number] = list(map(_some_rows, frame.planes))
            self._latest = number, frame
            yield frame
        self.layout = replace(self.layout, length=number + 1)

    def keep(self, staging: Staging) -> list[Extent]:
        """Leave the samples of a part for the join, which may be in another process or a later run."""
        extents = []
        for number, planes in self._samples.items():
            np.save(content := io.BytesIO(), planes)
            extents.append(staging.keep(f"samples-{number}", [content.getvalue()]))
        return extents

    def recall(self, staging: Staging) -> None:
        """Take the samples that the parts have kept."""
        for number in self._wanted:
            self._samples[number] = list(np.load(io.BytesIO(b"".join(staging.kept(f"samples-{number}")))))

    def sampled(self) -> list[int]:
        """The numbers of the frames that can be compared, once the writer is done."""
        if self._latest:
            (number, frame), self._latest = self._latest, None
            self._samples[number] = list(map(_some_rows, frame.planes))
        return sorted(self._samples)

    def expect(self, number: int, planes: Planes, stored: Callable[[Array], Array] = np.asarray) -> None:
        """`stored` does to the values what the format is meant to do."""
        for given, found in zip(self._samples[number], planes, strict=False):
            if not np.array_equal(stored(given), _some_rows(found), equal_nan=True):
                raise MismatchError(f"{self.layout.frame_word} {number} has other values")

    def expect_inside(self, number: int, planes: Planes, inside: Array) -> None:
        """Only the pixels that are marked as `inside` count."""
        found = [np.where(inside, plane, 0) for plane in planes]
        self.expect(number, found, lambda given: np.where(_some_rows(inside), given, 0))

    def expect_roughly(self, number: int, planes: Planes) -> None:
        for given, found in zip(self._samples[number], planes, strict=True):
            if np.square(given.astype(np.float32) - _some_rows(found)).mean() > _JPEG_ERROR**2:
                raise MismatchError(f"{self.layout.frame_word} {number} has other values")


def _some_rows(plane: Array) -> Array:
    height, width = plane.shape
    count = min(max(_KEPT // width, 2), height)
    return np.asarray(plane[np.linspace(0, height - 1, count).round().astype(int)])
