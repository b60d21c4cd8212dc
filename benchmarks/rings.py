"""The share of their RMS amplitude that rings lose, and the most that an object changes beside them."""

from collections.abc import Callable

import numpy as np
from scipy import ndimage
from skimage.transform import iradon

import clearstack
from clearstack.storage.model.layout import Array

SHAPE, CENTRE = (8, 200, 260), (84.3, 145.5)
DOWN, ACROSS = np.indices(SHAPE[1:]) - np.reshape(CENTRE, (2, 1, 1))
RADII = np.hypot(DOWN, ACROSS)
Random = np.random.Generator


def body() -> Array:
    """An ellipse of 1000 with three inserts, one of them round."""
    y, x = np.indices(SHAPE[1:]) - np.reshape((99.5, 129.5), (2, 1, 1))
    inserts = 200 * (np.hypot(y - 30, x + 40) < 25) - 300 * (np.hypot(y / 2 + 15, x - 50) < 15)
    inserts += 60 * ((abs(y + 50) < 10) & (abs(x + 30) < 30))
    return ndimage.gaussian_filter(1000.0 * (np.hypot(y / 90, x / 120) < 1) + inserts, 0.7)


def noise(sigma: float) -> Array:
    return np.random.default_rng(0).normal(0, sigma, SHAPE)


def drawn(random: Random, width: float = 0.6, radii: Array = RADII) -> Array:
    """Six rings of 30 to 60, bright or dark."""
    places = radii.min() + np.arange(10, 95, 15) + random.uniform(-4, 4, 6)
    heights = random.choice([-1, 1], 6) * random.uniform(30, 60, 6)
    return np.asarray(np.exp(-0.5 * ((radii[..., None] - places) / width) ** 2) @ heights)


def back_projected(random: Random, degrees: int, share: float = 0.05) -> Array:
    """Of a detector with this share of flawed columns."""
    flaws = ndimage.gaussian_filter1d(random.normal(size=401) * (random.random(401) < share), 0.6)
    angles = np.arange(0, degrees, 0.5)
    whole = iradon(np.repeat(flaws[:, None], len(angles), 1), angles)
    rings = ndimage.map_coordinates(whole, [DOWN + 200, ACROSS + 200])
    return np.asarray(rings * 10 / rings.std())


RINGS: dict[str, Callable[[Random], Array]] = {
    "Thin": drawn,
    "4 pixels wide": lambda random: drawn(random, 1.7),
    "Half circles": lambda random: drawn(random) * (DOWN > ACROSS / 2),
    "Random profile": lambda random: np.interp(RADII, np.arange(200), random.normal(0, 15, 200)),
    "Full turn": lambda random: back_projected(random, 360),
    "Half turn": lambda random: back_projected(random, 180),
    "Half turn, all columns": lambda random: back_projected(random, 180, 1),
}
OBJECTS: dict[str, Array] = {
    "Plate through the axis": 300 * (abs(DOWN) < 1),
    "Plate off the axis": 100 * (abs(ACROSS - 47) < 1),
    "Plate in two slices": 300 * (RADII < 47) * (np.arange(SHAPE[0]) // 2 == 1)[:, None, None],
    "Wire": 600 * (RADII < 1.6),
    "Cylinder": 300 * np.clip(47.5 - RADII, 0, 1),
    "Tube": 800 * (abs(RADII - 47) < 1.2),
}


def rings_of(kind: str, *, persistent: bool = True) -> Array:
    random = np.random.default_rng(1)
    return np.broadcast_to([RINGS[kind](random) for _ in range(1 if persistent else SHAPE[0])], SHAPE)


def repaired(scan: Array, **options: object) -> Array:
    return np.asarray(clearstack.denoise(scan, **{"kind": "volume", "sigma": 0, "repair": "rings"} | options))


def share_removed(result: Array, truth: Array, rings: Array) -> float:
    """Whatever else has changed counts as rings that are left."""
    return float(1 - np.linalg.norm(result - truth) / np.linalg.norm(rings))


def main() -> None:
    print("| Rings | No noise | Noise of 20 | And new in each slice |\n" + "| --- " * 4 + "|")
    for kind in RINGS:
        same, new = rings_of(kind), rings_of(kind, persistent=False)
        cases = [(body() + noise(sigma), rings) for sigma, rings in ((0, same), (20, same), (20, new))]
        shares = [share_removed(repaired(truth + rings), truth, rings) for truth, rings in cases]
        print(f"| {kind} | {' | '.join(f'{share:.0%}' for share in shares)} |", flush=True)
    print(
        "\n| Object, in noise of 20 | Largest change | Among thin rings, of its contrast |\n"
        + "| --- " * 3
        + "|"
    )
    for name, thing in OBJECTS.items():
        truth, inside = body() + thing + noise(20), np.broadcast_to(thing > 0, SHAPE)
        change = (repaired(truth + rings_of("Thin")) - truth)[inside].mean() / thing.max()
        print(f"| {name} | {abs(repaired(truth) - truth).max():g} | {change:+.1%} |", flush=True)


if __name__ == "__main__":
    main()
