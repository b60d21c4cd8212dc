"""Which recipe serves a verb and a method. Each imports its libraries only when it is chosen."""

from clearstack.presets import METHODS
from clearstack.recipe import Recipe
from clearstack.settings import Settings
from clearstack.storage.layout import Layout


def recipe_for(layout: Layout, settings: Settings) -> Recipe:
    if settings.verb == "fuse":
        from clearstack.fusing import Fusing

        return Fusing(layout, settings)
    if settings.verb == "reconstruct":
        from clearstack.reconstructing import Reconstructing

        return Reconstructing(layout, settings)
    if settings.verb == "denoise" and settings.method in (None, *METHODS):
        from clearstack.denoising import Denoising

        return Denoising(layout, settings)
    from clearstack.solving import Solving

    return Solving(layout, settings)
