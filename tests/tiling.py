"""A recipe on tiles of a chosen size, one after another."""

import tracemalloc
from dataclasses import replace

import numpy as np

from clearstack.recipes.methods import recipe_for, settings_for
from clearstack.runtime.flow.tiles import restore_tile
from clearstack.runtime.plan import make_plan
from clearstack.settings.verbs import VERBS
from clearstack.storage.model.axes import array_layout
from clearstack.storage.model.stack import Stack


def recipe_of(data, verb="denoise", kind=None, layout=None, **options):
    source = replace(array_layout(data.shape, data.dtype, kind), **layout or {})
    return recipe_for(source, settings_for(VERBS[verb], **options))


def tiled(recipe, data, tile):
    plan, layout = replace(make_plan(recipe), tile_shape=tile), recipe.layout
    result = np.empty(layout.shape(layout.axes), layout.dtype)
    source, target = Stack(recipe.source, [data], layout.axes), Stack(layout, [result], layout.axes)
    for tiles in plan.slabs():
        found = recipe.survey(source.read, plan.reach(0, tiles[0][0]))
        for box in tiles:
            target.write(box, restore_tile(recipe, plan, source.read, box, found))
    return result


def with_peak(call):
    """Its result, and the most bytes that it held."""
    tracemalloc.start()
    try:
        return call(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def share_of_declared_memory(recipe, data):
    """Of the whole as one tile, once its kernels are loaded."""
    plan, source, box = make_plan(recipe), Stack(recipe.source, [data], recipe.source.axes), recipe.layout.box
    found = recipe.survey(source.read, box[0])
    _, peak = with_peak(
        lambda: restore_tile(
            recipe, plan, lambda part: [plane.copy() for plane in source.read(part)], box, found
        )
    )
    return peak / plan.tile_bytes(box)
