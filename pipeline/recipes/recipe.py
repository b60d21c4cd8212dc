"""What the runtime knows of a verb and its method."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

from clearstack.settings.depth import Depth, choose_depth
from clearstack.settings.noise_model import NoiseModel, from_document, to_document
from clearstack.settings.verbs import Settings
from clearstack.storage.model.acquisition import Acquisition
from clearstack.storage.model.clip import Clip, Coding
from clearstack.storage.model.layout import Array, Box, Layout, Planes
from clearstack.storage.model.stack import Reader, Stack
from clearstack.survey.flaws.marks import Marks

ALIGNMENT = 8  # tiles start on whole chroma samples of the top field, and on whole chunks of frames
VIDEO_TILES = ((48, 288, 384), (48, 192, 256), (48, 128, 192), (24, 128, 128), (16, 64, 64))
PICTURE_TILES = ((1, 768, 768), (1, 384, 384), (1, 128, 128))


IDLE = "next to nothing was removed, since the noise reads as sigma {:.2g}: if you see more, give --sigma"


class Findings(NamedTuple):
    """What a survey found that the user is told. The ledger keeps it, for a resumed run."""

    noise: NoiseModel
    reference: int | None = None  # the frame that stands for all, if the result is one
    left_out: Mapping[int, str] = {}  # frames, and why
    repairs: Sequence[str] = ()  # each kind, with its amount
    idle: bool = False  # whether the noise is so faint that next to nothing is removed
    center: float | None = None  # the column of a scan's axis of rotation
    amounts: Mapping[str, float] = {}  # of the flaws of film and sensor that are repaired
    marks: Marks | None = None  # where some of them are
    seen: Sequence[str] = ()  # the repairs that were not asked for, and would find something

    def to_document(self) -> Any:
        return [to_document(self.noise), self.reference, list(self.left_out.items()), *self[3:]]

    @staticmethod
    def from_document(document: Any) -> "Findings":
        found = Findings(from_document(document[0]), document[1], dict(document[2]), *document[3:])
        return found._replace(marks=found.marks and Marks(*found.marks))

    def after(self, earlier: "Findings") -> "Findings":
        """With what the step before has found."""
        return self._replace(
            center=earlier.center if self.center is None else self.center,
            repairs=[*earlier.repairs, *self.repairs],
            marks=earlier.marks or self.marks,
            seen=[*dict.fromkeys([*earlier.seen, *self.seen])],
        )

    def notes(self, names: Sequence[str]) -> list[str]:
        """What to tell the user of a burst whose shots have these names."""
        notes = [f"{names[number]} is left out: {cause}" for number, cause in sorted(self.left_out.items())]
        return notes + ["there is one shot to use, so it is denoised alone"] * (len(names) - len(notes) == 1)


class Told(NamedTuple):
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()


class Pictures(NamedTuple):
    """A grey picture (y, x) in a report, and perhaps what it was before."""

    title: str  # of its section
    caption: str
    after: Array
    before: Array | None = None


class Curve(NamedTuple):
    """A plot in a report, with a mark at the x that was chosen."""

    title: str
    caption: str
    xs: Array
    ys: Array
    mark: float


Exhibit = Pictures | Curve


@dataclass(frozen=True)
class Recipe(ABC):
    """A verb's settings and method, bound to the layout of an input. It is sent to the workers.

    A run calls `calibrated` once, if there are `samples`. Then it calls `survey` for each slab, and `restore`
    for each of the slab's tiles.
    Making a recipe raises a ValueError if the settings do not fit the input.
    """

    source: Layout
    settings: Settings
    method: Any = None  # from the table of methods
    coding: Coding | None = None
    errors: bool = False  # whether the result is the predicted error, which only some methods can give
    acquisition: Acquisition | None = None  # of an input that was opened as a scan

    def __post_init__(self) -> None:
        self.source.require_numbers()
        self.depth.layout_of(self.source)  # which refuses a depth that these values cannot take

    @property
    def depth(self) -> Depth:
        """The type and scale of the result."""
        return choose_depth(self.source, self.settings.bits, self.coding)

    @property
    def layout(self) -> Layout:
        """The layout of the result. Tiles, halos and windows are counted in its pixels."""
        return self.depth.layout_of(self.source)

    @property
    def tile_shapes(self) -> Sequence[tuple[int, int, int]]:
        """The most frames, rows and columns of a tile, then smaller ones for when memory is short."""
        return VIDEO_TILES if self.layout.length > 1 else PICTURE_TILES

    @property
    @abstractmethod
    def action(self) -> str:
        """What a record says was done, such as "denoised"."""

    @property
    @abstractmethod
    def halo(self) -> tuple[int, int, int]:
        """The frames, rows and columns that a tile needs on each side, where nothing moves."""

    @property
    @abstractmethod
    def bytes_per_pixel(self) -> float:
        """The peak memory of `restore`, for each pixel of the window."""

    @property
    @abstractmethod
    def survey_bytes(self) -> int:
        """The peak memory of `survey`."""

    @property
    @abstractmethod
    def core_seconds(self) -> float:
        """The time of the whole run on one core of a recent CPU, roughly."""

    @abstractmethod
    def survey(self, read: Reader, frames: slice) -> Any:
        """Find what all tiles within these frames must agree on."""

    @abstractmethod
    def findings(self, found: Any) -> Findings:
        """What the user is told of a survey."""

    @abstractmethod
    def restore(self, read: Reader, window: Box, tile: Box, found: Any) -> Planes:
        """Compute the result for a `tile`, (t, y, x) for each channel, from the `window` around it."""

    def speed(self, found: Any) -> tuple[float, float]:
        """The motion that a halo must follow: down and across, in pixels a frame."""
        return 0, 0

    def narrowed(self, found: Any, window: Box) -> Any:
        """As much of a survey as the tile in this window needs, which is sent along with it."""
        return found

    @property
    def glances(self) -> bool:
        """Whether it has `sightings`."""
        return False

    def sightings(self, read: Reader, found: Any) -> Sequence[str]:
        """A glance at a slab that was surveyed, for the repairs that the user may want to ask for."""
        return ()

    def footprint(self, window: Box) -> Box:
        """The box of the input that is read for a window of the result."""
        return window

    def describe(self, clip: Clip) -> Clip:
        """Describe the result: its layout, and what it keeps of the input's sound, geometry and tags."""
        file = clip.acquisition
        scaled = file and replace(file, gain=file.gain * self.depth.gain)
        return replace(self.depth.describe(clip), acquisition=scaled)

    @property
    def reads_rows(self) -> bool:
        """Whether each tile reads a few rows of every frame, which calls for other chunks."""
        return False

    def samples(self, *, needed_only: bool = False) -> list[Box]:
        """The boxes of the input that `calibrated` reads. A lazy array is computed only for those needed."""
        return []

    @property
    def calibration_bytes(self) -> int:
        """The peak memory of `calibrated`."""
        return 0

    def calibrated(self, read: Reader) -> Self:
        """The recipe once it knows what all slabs must agree on. Its result may then have another size."""
        return self

    @property
    def identity(self) -> object:
        """What calibration has settled, as JSON. Tiles are reused only if it is the same."""
        return None

    @property
    def told(self) -> Told:
        """What the user should know of the calibration."""
        return Told()

    def exhibits(self) -> Iterator[Exhibit]:
        """What a report shows of the calibration."""
        return iter(())

    def warm_up(self) -> None:  # noqa: B027
        """Load or compile the kernels that every tile uses, before threads would wait for each other."""

    def restore_whole(self, array: Array) -> Planes:
        """Restore a small input as one tile."""
        read, box = Stack(self.source, [array], self.source.axes).read, self.layout.box
        return self.restore(read, box, box, self.survey(read, box[0]))


class UnlikeRecipe(Recipe):
    """A recipe whose input cannot be laid over its result, so that a report needs a stand-in for it."""

    stand_in: ClassVar[str]  # what the report calls it

    @abstractmethod
    def stand_ins(self, clip: Clip, numbers: Sequence[int]) -> Iterator[Array]:
        """The stand-in's pictures (y, x, channel) for these frames of the result."""
