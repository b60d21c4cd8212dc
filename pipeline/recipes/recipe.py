"""What the plan and the runner know of a method."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Protocol

from clearstack.settings.depth import Depth
from clearstack.settings.noise_model import NoiseModel, from_document, to_document
from clearstack.storage.model.clip import Clip
from clearstack.storage.model.layout import Box, Layout, Planes
from clearstack.survey.slabs import Reader

VIDEO_TILES = ((48, 288, 384), (48, 192, 256), (48, 128, 192), (24, 128, 128), (16, 64, 64))
PICTURE_TILES = ((1, 768, 768), (1, 384, 384), (1, 128, 128))


IDLE = "next to nothing was removed, since the noise reads as sigma {:.2g}: if you see more, give --sigma"


class Findings(NamedTuple):
    """What a survey has to tell the user."""

    noise: NoiseModel
    reference: int | None = None  # the frame that stands for all, if the result is one
    left_out: Mapping[int, str] = {}  # frames, and why
    repairs: Sequence[str] = ()  # each kind, with its amount
    idle: bool = False  # whether the noise is so faint that next to nothing is removed

    def to_document(self) -> Any:
        return [to_document(self.noise), self.reference, list(self.left_out.items()), self.repairs, self.idle]

    @staticmethod
    def from_document(document: Any) -> "Findings":
        return Findings(from_document(document[0]), document[1], dict(document[2]), *document[3:])

    def notes(self, names: Sequence[str]) -> list[str]:
        """On a burst whose shots have these names."""
        notes = [f"{names[number]} is left out: {cause}" for number, cause in sorted(self.left_out.items())]
        return notes + ["there is one shot to use, so it is denoised alone"] * (len(names) - len(notes) == 1)


class Recipe(Protocol):
    """A chain of stages, bound to the layout of its input and to settings. It is sent to the workers."""

    @property
    def action(self) -> str:
        """Such as "denoised"."""

    @property
    def source(self) -> Layout: ...

    @property
    def layout(self) -> Layout:
        """Of the result, which is what is cut into tiles."""

    @property
    def depth(self) -> Depth:
        """Of the result."""

    @property
    def tiles(self) -> Sequence[tuple[int, int, int]]:
        """The largest frames, rows and columns of a tile, and smaller ones for when memory is short."""

    @property
    def halo(self) -> tuple[int, int, int]:
        """The frames, rows and columns around a tile that it needs where nothing moves."""

    @property
    def bytes_per_pixel(self) -> float:
        """Its peak of memory, for each pixel of a tile's window."""

    @property
    def survey_bytes(self) -> int: ...

    @property
    def core_seconds(self) -> float:
        """Roughly, on a recent CPU."""

    def footprint(self, window: Box) -> Box:
        """What it reads of the input, for a window of the result."""

    def describe(self, clip: Clip) -> Clip:
        """What the result keeps of the input's sound, geometry and tags."""

    def warm_up(self) -> None:
        """Load or compile the kernels that it always uses."""

    def survey(self, read: Reader, frames: slice) -> Any:
        """What all tiles within these frames must agree on."""

    def speed(self, found: Any) -> tuple[float, float]:
        """Of the motion that a halo must follow: down and across, in pixels a frame."""

    def restore(self, read: Reader, window: Box, tile: Box, found: Any) -> Planes:
        """The result for a `tile`, from the `window` around it."""

    def findings(self, found: Any) -> Findings: ...
