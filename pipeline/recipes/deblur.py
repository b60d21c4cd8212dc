"""`deblur`: undoing a known PSF."""

from collections.abc import Iterator
from dataclasses import dataclass

from clearstack.recipes.inverse import InverseRecipe
from clearstack.recipes.problems import Degradation
from clearstack.recipes.recipe import ALIGNMENT
from clearstack.settings.noise_model import Shot
from clearstack.settings.verbs import Deblur
from clearstack.storage.model.stack import Reader
from clearstack.tasks.inverse.noise_checks import of_one_picture, with_misfit
from clearstack.tasks.noise.model import ChannelNoise
from clearstack.tasks.noise.spectrum import without_texture
from clearstack.tasks.pixels.scaling import fit_scale

_SAMPLE = 512  # the side of the square in which the noise is checked


@dataclass(frozen=True)
class Deblurring(InverseRecipe):
    """Gives a solver each shot with its PSF. The result has the input's size."""

    settings: Deblur
    _done = "deblurred"

    @property
    def degradation(self) -> Degradation:
        atoms = self.settings.examples.atoms if self.settings.examples else None
        return Degradation(self.settings.psf, photons=self.settings.noise == "poisson", atoms=atoms)

    def _corrected(self, read: Reader, shot: Shot) -> Iterator[ChannelNoise]:
        """One picture's detail can pass for noise, and what the PSF cannot explain must count as noise."""
        if self.settings.sigma is not None:
            yield from shot.noise.channels
            return
        source, middle, alone = self.source, (shot.start + shot.stop) // 2, shot.stop - shot.start == 1
        planes = read((slice(middle, middle + 1), _middle(source.height), _middle(source.width)))
        for c, noise in enumerate(shot.noise.channels):
            scale, psf = fit_scale([planes[c]]), self.degradation.psfs_for(source, c)[0].sum(0)
            frame = scale.apply(planes[c])[0, source.fields[0]]
            scaled = noise.mapped(1 / scale.unit, -scale.offset / scale.unit)
            if self.degradation.photons:
                believed = without_texture(scaled) if alone else scaled
            else:
                believed = with_misfit(of_one_picture(scaled, frame) if alone else scaled, frame, psf)
            yield noise if believed == scaled else believed.mapped(scale.unit, scale.offset)


def _middle(side: int) -> slice:
    start = max(side - _SAMPLE, 0) // 2 // ALIGNMENT * ALIGNMENT
    return slice(start, min(start + _SAMPLE, side))
