"""Rings are found and measured, and what is round or thin in the object is not taken for them."""

import math

import numpy as np
import pytest
from scipy import ndimage

from clearstack.tasks.rings.finding import find_rings
from rings import CENTRE, OBJECTS, RADII, SHAPE, body, drawn, noise, rings_of, share_removed

WHOLE = [slice(0, side) for side in SHAPE]


def found(scan):
    return find_rings(scan.astype(np.float32).__getitem__, len(scan), (1, 1))


def drawing(rings):
    return np.array(list(rings.pictures(*WHOLE)))


@pytest.mark.parametrize(
    ("kind", "sigma", "persistent", "least"),
    [
        ("Thin", 0, True, 0.9),
        ("Thin", 20, True, 0.85),
        ("Thin", 20, False, 0.8),
        ("4 pixels wide", 20, True, 0.8),
        ("Half circles", 20, True, 0.8),
        ("Random profile", 20, True, 0.65),
        ("Full turn", 20, True, 0.8),
        ("Half turn", 0, True, 0.78),
        ("Half turn", 20, True, 0.75),
    ],
)
def test_rings_and_their_centre_are_found(kind, sigma, persistent, least):
    rings = rings_of(kind, persistent=persistent)
    result = found(body() + noise(sigma) + rings)
    assert math.dist(result.circles[:2], CENTRE) < (0.4 if kind == "Half turn" else 0.1)
    assert share_removed(drawing(result), rings, rings) > least
    assert (result.circles.arcs, result.circles.tails) == (1 + ("Half" in kind), kind == "Half turn")


@pytest.mark.parametrize("centre", [(99.5, 129.5), (10, 247), (-40.2, 104), (100, -150.5)])
def test_the_centre_may_be_anywhere(centre):
    rings = drawn(np.random.default_rng(2), radii=np.hypot(*(np.indices(SHAPE[1:]).T - centre).T))
    result = found(body() + noise(10) + rings)
    assert math.dist(result.circles[:2], centre) < 0.5
    assert share_removed(drawing(result).mean(0), rings, rings) > 0.8


@pytest.mark.parametrize("sigma", [0, 20])
@pytest.mark.parametrize("name", OBJECTS)
def test_an_object_is_no_ring(name, sigma):
    alone = OBJECTS[name] + noise(sigma)
    assert found(alone) is None
    assert found(alone + body()) is None


@pytest.mark.parametrize("name", OBJECTS)
def test_an_object_among_rings_keeps_its_contrast(name):
    thing, rings = OBJECTS[name], rings_of("Thin")
    wrong = drawing(found(body() + thing + noise(20) + rings)) - rings
    assert abs(wrong[np.broadcast_to(thing > 0, SHAPE)].mean()) < 0.03 * thing.max()


@pytest.mark.parametrize("width", [1, 3, 6])
def test_texture_and_cupping_are_no_rings(width):
    texture = ndimage.gaussian_filter(noise(1), width)
    assert found(texture / texture.std()) is None
    assert found(np.clip(80 - RADII, 0, 1) * (1000 + 300 * (RADII / 80) ** 4) + noise(10 * width)) is None


@pytest.mark.parametrize("sigma", [0, 10])
def test_a_blurred_tube_is_no_ring(sigma):
    assert found(ndimage.gaussian_filter(1000.0 * (abs(RADII - 50) < 2), 2.5) + noise(sigma)) is None


def test_a_box_is_drawn_as_in_the_whole():
    rings, box = found(body() + noise(5) + rings_of("Half turn")), np.s_[2:4, 90:150, 200:260]
    assert np.array_equal(list(rings.pictures(*box)), drawing(rings)[box])
