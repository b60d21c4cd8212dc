import numpy as np
import pytest

from beamline import grains, project
from clearstack.tasks.tomography.axis import find_axis, goes_full_circle, has_both_ends
from clearstack.tasks.tomography.orbit import Orbit, opposites, shares

SPREADS = {
    "half": np.arange(180.0),
    "half with its end": np.linspace(-90, 90, 181),
    "backwards": -np.arange(200) * 0.9,
    "more than half": np.arange(210.0),
    "golden": np.arange(377) * 111.246 % 180,
    "full": np.arange(301) * 360 / 301,
    "full with its end": np.linspace(0, 360, 241),
    "two turns": np.arange(300) * 2.4,
}


def scanned(degrees, centre, radius=0.7, off=0.0, seed=0, noise=0.01):
    lines = project(grains(seed, radius=radius) + np.array([0, off, 0, 0, 0, 0]), degrees, 320, centre)
    return np.float32(lines + np.random.default_rng(seed).normal(0, noise, (3, *lines.shape)))


@pytest.mark.parametrize("degrees", SPREADS.values(), ids=SPREADS)
@pytest.mark.parametrize(
    ("centre", "radius", "off"), [(150.3, 0.7, 0), (171.75, 0.45, 0.35), (205.5, 0.6, 0), (163.1, 1.8, 0)]
)
def test_the_axis_is_found(degrees, centre, radius, off):
    found = find_axis(scanned(degrees, centre, radius, off), np.radians(degrees))
    assert found.is_clear
    assert found.centre == pytest.approx(centre, abs=0.3)


@pytest.mark.parametrize("centre", [8.4, 40, 300.25])
def test_the_axis_of_a_full_turn_is_found_near_an_edge(centre):
    angles = SPREADS["full"]
    assert find_axis(scanned(angles, centre, 1.6), np.radians(angles)).centre == pytest.approx(
        centre, abs=0.1
    )


@pytest.mark.parametrize("name", ["half", "full"])
@pytest.mark.parametrize("noise", [0, 1])
def test_nothing_shows_no_axis(name, noise):
    blank = np.random.default_rng(0).normal(0, noise, (6, len(SPREADS[name]), 200)).astype(np.float32)
    found = find_axis(blank, np.radians(SPREADS[name]))
    assert (found.centre, found.is_clear) == (100, False)


def test_a_wedge_of_angles_shows_no_axis():
    assert not find_axis(scanned(np.arange(120.0), 150), np.radians(np.arange(120.0))).is_clear


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("span", [180, 360])
@pytest.mark.parametrize("end", [False, True])
def test_the_projections_tell_how_far_they_turn(seed, span, end):
    sinograms = scanned(np.linspace(0, span, 120, endpoint=end), 152.2, seed=seed, noise=0.003)
    assert goes_full_circle(sinograms, np.arange(120) * np.pi / 60) == (span == 360)
    assert has_both_ends(sinograms, mirrored=span == 180) == end


@pytest.mark.parametrize("degrees", SPREADS.values(), ids=SPREADS)
def test_the_shares_make_a_half_turn(degrees):
    assert shares(np.radians(degrees)).sum() == pytest.approx(np.pi, rel=1e-4)


@pytest.mark.parametrize("name", ["full", "full with its end", "two turns"])
def test_opposites_are_half_a_turn_on(name):
    angles = np.radians(SPREADS[name])
    np.testing.assert_allclose(opposites(np.sin(angles)[:, None], angles)[:, 0], -np.sin(angles), atol=1e-3)


@pytest.mark.parametrize(
    ("name", "centre", "side"),
    [("half", 20, 300), ("full", 140, 300), ("full", 20, 559), ("full", 279.5, 560)],
)
def test_only_a_full_turn_with_its_axis_near_an_edge_widens_the_slice(name, centre, side):
    assert Orbit(np.radians(SPREADS[name]), centre, 300).side == side
