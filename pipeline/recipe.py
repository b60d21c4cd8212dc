"""What the plan and the runner know of a method."""

from typing import Protocol

from clearstack.storage.layout import Box, Layout, Planes
from clearstack.survey import Reader, Survey


class Recipe(Protocol):
    """A chain of stages, bound to one clip's layout and to settings. It is sent to the workers."""

    @property
    def layout(self) -> Layout: ...

    @property
    def halo(self) -> tuple[int, int, int]:
        """The frames, rows and columns around a tile that it needs where nothing moves."""

    @property
    def bytes_per_pixel(self) -> float:
        """Its peak of memory, for each pixel of a tile's window."""

    def warm_up(self) -> None:
        """Load or compile the kernels that it always uses."""

    def survey(self, read: Reader, frames: slice) -> Survey:
        """What all tiles within these frames must agree on."""

    def restore(self, planes: Planes, window: Box, tile: Box, found: Survey) -> Planes:
        """The result for a `tile`, from the planes of the `window` around it."""
