import numpy as np
import pytest
from scipy import optimize

from clearstack.tasks.graphs.canonical import invariant_links
from clearstack.tasks.graphs.variation import minimize
from clearstack.tasks.graphs.weights import Graph, alike, lattice
from clearstack.tasks.patches.tracks import no_motion
from scenes import noisy, picture


def test_links_go_to_the_nearest_patches_with_their_weights():
    frame = noisy(picture(30, 33), 5)
    graph, patches = (
        alike(frame[None], no_motion(1), 6, 5, 4, 20),
        np.lib.stride_tricks.sliding_window_view(frame, (5, 5)),
    )
    taper = np.exp(-0.5 * (np.arange(-2, 3) / 1.75) ** 2)
    for y, x in ((8, 9), (15, 20), (22, 24)):
        squares = np.square(patches - patches[y - 2, x - 2])
        rows, columns = np.divmod(graph.neighbours[33 * y + x], 33)
        nearest = np.sort(squares[y - 6 : y + 3, x - 6 : x + 3].sum((2, 3)), None)[1:7]
        np.testing.assert_allclose(squares[rows - 2, columns - 2].sum((1, 2)), nearest, rtol=1e-3)
        distances = squares[rows - 2, columns - 2] @ taper @ taper / taper.sum() ** 2
        np.testing.assert_allclose(
            graph.weights[33 * y + x], np.exp((distances.min() - distances) / 400), rtol=1e-3
        )


def test_a_turned_copy_is_the_best_invariant_link():
    tile = picture(20, 20)
    neighbours, _, turns = invariant_links(np.hstack([tile, np.rot90(tile)]), 4)
    y, x = np.mgrid[8:12, 8:12]
    assert (neighbours[y, x, 0] == (19 - x) * 40 + 20 + y).all()
    np.testing.assert_allclose(turns[y, x, 0], -1j, atol=0.02)


@pytest.mark.parametrize("squared", [False, True])
def test_the_solver_reaches_the_least_energy(squared):
    rng = np.random.default_rng(0)
    graph = Graph(rng.integers(0, 36, (36, 3), np.int32), rng.random((36, 3), np.float32)).joined(
        lattice((1, 6, 6))
    )
    given, trust = np.float32(rng.normal(0, 3, (1, 6, 6))), np.float32(rng.uniform(0.3, 1, (1, 6, 6)))

    def energy(pixels):
        squares = (graph.weights * (pixels[graph.neighbours] - pixels[:, None]) ** 2).sum(1)
        roughness = squares.sum() / 2 if squared else np.sqrt(squares + 1e-9).sum()
        return np.sum(trust.ravel() * (pixels - given.ravel()) ** 2) / 2 + 0.4 * roughness

    def fit(estimate, gamma):
        return (trust * given + gamma * estimate) / (trust + gamma)

    found = minimize(fit, graph, given, 0.4, squared=squared, gamma=2, tolerance=1e-5)
    assert energy(found.ravel()) == pytest.approx(optimize.minimize(energy, np.zeros(36)).fun, rel=1e-3)
