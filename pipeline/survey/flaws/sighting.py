"""A glance for flaws whose repair was not asked for. It tells only of those that are beyond doubt."""

from collections.abc import Collection

import numpy as np

from clearstack.settings.noise_model import NoiseModel
from clearstack.settings.verbs import FLAWS
from clearstack.storage.model.errors import listed
from clearstack.storage.model.layout import Array, Layout
from clearstack.storage.model.stack import Reader, Stack
from clearstack.survey.flaws.finding import Search
from clearstack.survey.flaws.mending import FieldFlaws
from clearstack.tasks.pixels.scaling import finite_range

FRAMES = 13  # enough to see a scratch wander
_FEWEST = 5
_FEW_IMPULSES = 0.005
_SPECKS = 3  # frames with a plain one
_PLAIN, _UNLIKE, _SMALLEST = 6, 0.25, 4  # its contrast in misfits, its likeness, and its area
_APART, _PLAIN_POINT = 4, 0.15  # pixels between two hot ones, since one may be a glint; a share of the range
_NOISY = 0.003  # of the range
_STRIPED = 1.0  # deviations of the noise
_LINGERING = 4  # columns


def sight(
    read: Reader, layout: Layout, frames: slice, rows: int, noise: NoiseModel, repaired: Collection[str] = ()
) -> list[str]:
    """The repairs that would find something in a band of so many `rows`, early in these frames of a video."""
    length, own = min(frames.stop - frames.start, FRAMES), noise.channels[0]
    speckled = own.skew or own.impulses.share > _FEW_IMPULSES  # which are in one frame too
    wanted = [name for name in FLAWS if name not in repaired and not (name == "dust" and speckled)]
    if length < _FEWEST or not wanted:
        return []
    planes = read((slice(frames.start, frames.start + length), band_of(layout, rows), layout.box[2]))
    grey = planes[int(layout.colour == "rgb")][:, layout.fields[0]]  # green is most of the brightness
    band = Layout(length, grey.shape[1], layout.width, 1, layout.dtype, "grey", "tyx", bits=layout.bits)
    search = Search(wanted, _PLAIN_POINT, measures_stripes=False)
    flaws = search.find(Stack(band, [grey]).read, band, band.box[0])
    return [name for name in wanted for field in flaws.fields if _is_plain(name, field, grey, own.sigma)]


def band_of(layout: Layout, rows: int) -> slice:
    top = max(layout.height - rows, 0) // 16 * 8
    return slice(top, min(top + rows, layout.height))


def _is_plain(name: str, flaws: FieldFlaws, frames: Array, sigma: float) -> bool:
    if name == "scratches":
        return len(flaws.scratches) > 0
    if name == "dust":
        specks = flaws.dust.blotches
        least = _PLAIN * specks["misfits"].mean(1).clip(sigma)
        plain = (specks["contrast"] > least) & (specks["likeness"] < _UNLIKE)
        return len(set(specks["frame"][plain & (specks["area"] >= _SMALLEST)])) >= _SPECKS
    ((rows, columns, hot),) = flaws.sensors
    if name == "stripes":
        strong = (np.count_nonzero(np.abs(one.offsets) > _STRIPED * sigma) for one in (rows, columns))
        # A scratch that lingers passes for a stripe or two.
        return bool(
            rows.dead.any() or columns.dead.any() or max(strong) > _LINGERING * bool(len(flaws.scratches))
        )
    # Those that hold one value are repaired unasked, and the dots of a clip with no noise are drawn.
    lively, (low, high) = hot[np.ptp(frames[:, *hot.T], axis=0) > 0], finite_range(frames)
    return bool(len(lively) and np.ptp(lively, axis=0).max() > _APART and sigma > _NOISY * (high - low))


def advice(seen: Collection[str], asked: Collection[str] = ()) -> str:
    """`asked` are the repairs that were given."""
    option = ",".join(name for name in (*asked, *seen) if name != "auto")
    what = listed([name.replace("-", " ") for name in seen])
    return f"there {'seems' if what == 'dust' else 'seem'} to be {what}: for that, give --repair {option}"
