"""How near the hot loops come to one core's peak of arithmetic, on a tile of noise."""

import timeit
from collections.abc import Callable

import numba
import numpy as np

from clearstack.tasks.filters.shrinkage import threshold, wiener
from clearstack.tasks.kernels.jit import scratch
from clearstack.tasks.kernels.matrices import gram
from clearstack.tasks.kernels.vector import fma, load_block, store_block
from clearstack.tasks.patches.grain import WHITE
from clearstack.tasks.patches.matching import ON_NOISE, match
from clearstack.tasks.patches.tracks import no_motion

# Operations for each sample: 12.5 in two DCTs, 3 in Hadamard's, 3 across the frames, and 1 to whiten.
TRANSFORM = 19.5


@numba.njit
def multiply_and_add(values, rounds):
    """Eight independent chains, which hide the latency."""
    (a, b, c, d, e, f, g, h), x = load_block(values, 0, 8), load_block(values, 0, 0)[0]
    for _ in range(rounds):
        a, b, c, d = fma(x, x, a), fma(x, x, b), fma(x, x, c), fma(x, x, d)
        e, f, g, h = fma(x, x, e), fma(x, x, f), fma(x, x, g), fma(x, x, h)
    store_block(values, 0, 8, (a, b, c, d, e, f, g, h))


@numba.njit
def covariances(patches, out, rounds):
    for _ in range(rounds):
        gram(patches, 32, 32, out)


def rate(operations: float, work: Callable[[], object]) -> float:
    return operations / min(timeit.repeat(work, number=1, repeat=12)) / 1e9


def main() -> None:
    tile, search = np.random.default_rng(0).standard_normal((32, 288, 352), np.float32), ON_NOISE
    groups, pilot = match(tile, still := no_motion(len(tile)), search), tile / 4
    samples, candidates = groups.corners.size * 128, len(groups.sizes) * (2 * search.radius + 1) * 40
    rates = {
        "Multiply and add alone": rate(8 * 16e7, lambda: multiply_and_add(scratch(64), 10**7)),
        "Matching": rate(3 * 128 * candidates, lambda: match(tile, still, search)),
        "Threshold": rate(
            (2 * TRANSFORM + 5) * samples, lambda: threshold(tile, tile, groups, WHITE, level=3)
        ),
        "Wiener": rate((3 * TRANSFORM + 8) * samples, lambda: wiener(tile, pilot, groups, WHITE, variance=1)),
        "Products of the low-rank filter": rate(
            10 * 2 * 64 * 32 * 1e5, lambda: covariances(scratch(1024), scratch(1024), 10**5)
        ),
    }
    print("| Loop | GFLOP/s | Of the peak |\n" + "| --- " * 3 + "|")
    for name, own in rates.items():
        print(f"| {name} | {own:.0f} | {own / max(rates.values()):.0%} |")


if __name__ == "__main__":
    main()
