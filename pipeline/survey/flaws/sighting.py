"""A glance for flaws whose repair was not asked for. It tells only of those that are beyond doubt."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from clearstack.settings.noise_model import NoiseModel
from clearstack.settings.verbs import FLAWS
from clearstack.storage.model.layout import Array, Layout
from clearstack.storage.model.stack import Reader, Stack
from clearstack.survey.flaws.finding import Search
from clearstack.survey.flaws.mending import FieldFlaws
from clearstack.tasks.pixels.scaling import finite_range

FRAMES = 13  # enough to see a scratch wander
_FEWEST = 5
_SPECKS, _PLAIN = 3, 6  # frames with a speck, and its contrast in misfits
_HOT, _PLAIN_POINT = 2, 0.15  # pixels, and their share of the range
_NOISY = 0.003  # of the range
_STRIPED = 1.2  # deviations of the noise, in the strongest stripe


def sight(
    read: Reader, layout: Layout, frames: slice, rows: int, noise: NoiseModel, repaired: Collection[str] = ()
) -> list[str]:
    """The repairs that would find something in a band of so many `rows`, at the start of these frames."""
    length, own = min(frames.stop - frames.start, FRAMES), noise.channels[0]
    # Impulses and single photons are in one frame too.
    wanted = [name for name in FLAWS if name not in repaired and not (name == "dust" and own.skew)]
    if layout.kind != "video" or length < _FEWEST or not wanted:
        return []
    planes = read((slice(frames.start, frames.start + length), band_of(layout, rows), layout.box[2]))
    grey = planes[int(layout.colour == "rgb")][:, layout.fields[0]]
    band = replace(layout.as_map(), length=length, height=grey.shape[1], dtype=layout.dtype, bits=layout.bits)
    band = replace(band, axes="tyx")
    flaws = Search(wanted, _PLAIN_POINT, measures_stripes=False).find(
        Stack(band, [grey]).read, band, band.box[0]
    )
    seen = (
        _beyond_doubt(flaws.fields[0], grey, own.sigma, 4 + 8 * bool(own.impulses.share))
        if flaws.fields
        else {}
    )
    return [name for name in wanted if seen.get(name)]


def band_of(layout: Layout, rows: int) -> slice:
    top = max(layout.height - rows, 0) // 16 * 8
    return slice(top, min(top + rows, layout.height))


def _beyond_doubt(flaws: FieldFlaws, frames: Array, sigma: float, smallest: int) -> dict[str, bool]:
    specks = flaws.dust.blotches
    plain = (
        (specks["contrast"] > _PLAIN * specks["misfits"].mean(1))
        & (specks["area"] >= smallest)
        & (specks["likeness"] < 0.25)
    )
    low, high = finite_range(frames)
    seen = {"dust": len(set(specks["frame"][plain])) >= _SPECKS, "scratches": len(flaws.scratches) > 0}
    for rows, columns, hot in flaws.sensors:
        # Those that hold one value are repaired unasked, and the dots of a clip with no noise are drawn.
        lively = np.count_nonzero(np.ptp(frames[:, *hot.T], axis=0))
        seen["hot-pixels"] = bool(lively >= _HOT and sigma > _NOISY * (high - low))
        seen["stripes"] = any(
            lines.dead.any() or np.abs(lines.offsets).max() > _STRIPED * sigma for lines in (rows, columns)
        )
    return seen


def advice(seen: Collection[str], asked: Collection[str] = ()) -> str:
    """`asked` are the repairs that were given."""
    listed = ",".join(name for name in (*asked, *seen) if name != "auto")
    what = " and ".join(name.replace("-", " ") for name in seen)
    return f"there {'seems' if what == 'dust' else 'seem'} to be {what}: for that, give --repair {listed}"
