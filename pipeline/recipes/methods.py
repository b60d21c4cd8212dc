"""Which recipe serves a verb and a method. Each imports its libraries only when it is chosen."""

from collections.abc import Iterable, Iterator

from clearstack.recipes.filtering.presets import METHODS
from clearstack.recipes.recipe import Recipe
from clearstack.settings.verbs import Settings
from clearstack.storage.model.clip import Clip, Coding
from clearstack.storage.model.layout import Layout


def recipe_for(layout: Layout, settings: Settings, coding: Coding | None = None) -> Recipe:
    if settings.verb == "fuse":
        from clearstack.recipes.fuse import Fusing

        return Fusing(layout, settings)
    if settings.verb == "reconstruct":
        from clearstack.recipes.reconstruct import Reconstructing

        return Reconstructing(layout, settings)
    if settings.verb == "denoise" and settings.method in (None, *METHODS):
        from clearstack.recipes.denoise import Denoising

        return Denoising(layout, settings, coding)
    from clearstack.recipes.inverse import Solving

    return Solving(layout, settings, coding)


def chained(clip: Clip, steps: Iterable[Settings]) -> Iterator[tuple[Recipe, Clip]]:
    """The recipe of each step, and the description of what it makes of the one before."""
    for settings in steps:
        recipe = recipe_for(clip.layout, settings, clip.coding)
        clip = recipe.describe(clip)
        yield recipe, clip
