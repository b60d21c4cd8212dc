"""How much there is of each flaw, and how the user is told."""

from collections.abc import Mapping, Sequence

import numpy as np

from clearstack.survey.flaws.mending import Flaws

Amounts = Mapping[str, float]  # of each kind that was found
_WORDS = {
    "dust": "dust ({} specks a frame)",
    "scratches": "scratches ({} pixels a row)",
    "hot pixels": "hot pixels ({})",
    "stripes": "stripes (up to {})",
    "dead lines": "dead lines ({})",
}
_PASSING = ("dust", "scratches")


def amounts_of(flaws: Flaws, frames: int, height: int) -> Amounts:
    """`flaws` are those of this many frames. Of the sensor's, the worst channel counts."""
    found = dict.fromkeys(_WORDS, 0.0)
    for field in flaws.fields:
        found["dust"] = max(found["dust"], len(field.dust.blotches) / frames)
        found["scratches"] += field.scratches[:, 3].sum() / frames / height
    for sensors in zip(*(field.sensors for field in flaws.fields), strict=True):
        own = {
            "hot pixels": sum(len(one.hot) for one in sensors),
            "stripes": max(
                np.abs(lines.offsets).max() for one in sensors for lines in (one.rows, one.columns)
            ),
            "dead lines": sensors[0].columns.dead.sum() + sum(one.rows.dead.sum() for one in sensors),
        }
        found |= {name: max(found[name], amount) for name, amount in own.items()}
    return {name: float(amount) for name, amount in found.items() if amount}


def of_all(slabs: Sequence[Amounts]) -> Amounts:
    """The mean of what comes and goes, and the most of what is fixed."""
    each = {name: [slab.get(name, 0.0) for slab in slabs] for name in _WORDS}
    return {
        name: sum(own) / len(own) if name in _PASSING else max(own) for name, own in each.items() if any(own)
    }


def named(amounts: Amounts) -> list[str]:
    return [
        _WORDS[name].format(f"{size:.2g}" if size < 10 else round(size)) for name, size in amounts.items()
    ]
