"""`upscale`: super-resolution by a whole factor."""

from collections.abc import Iterable
from dataclasses import dataclass

from clearstack.recipes.inverse import InverseRecipe
from clearstack.recipes.problems import Degradation
from clearstack.settings.noise_model import Shot
from clearstack.settings.verbs import Upscale
from clearstack.storage.model.stack import Reader
from clearstack.tasks.inverse.noise_checks import without_details
from clearstack.tasks.noise.model import ChannelNoise
from clearstack.tasks.noise.spectrum import without_texture


@dataclass(frozen=True)
class Upscaling(InverseRecipe):
    """Gives a solver each shot, to be made `factor` times as fine in its rows and columns."""

    settings: Upscale
    _done = "upscaled"

    def __post_init__(self) -> None:
        if self.source.interlaced:
            raise ValueError("the video is interlaced, and its combs would be enlarged: deinterlace it first")
        super().__post_init__()

    @property
    def degradation(self) -> Degradation:
        return Degradation(self.settings.psf, self.settings.factor)

    def _corrected(self, read: Reader, shot: Shot) -> Iterable[ChannelNoise]:
        """Aliased detail passes for impulses and for coarse noise."""
        channels = map(without_details, shot.noise.channels)
        return map(without_texture, channels) if self.settings.sigma is None else channels
