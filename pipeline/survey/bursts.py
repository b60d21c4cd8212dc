"""The survey of a burst: its reference, where each shot lies, their light, and their noise.

It holds one whole shot at a time, and a small copy of each.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from clearstack.settings.noise_model import NoiseModel
from clearstack.settings.verbs import Hints
from clearstack.storage.model.layout import Array, Layout
from clearstack.storage.model.stack import Reader
from clearstack.survey.flaws.mending import Flaws
from clearstack.survey.samples import measure_noise, sample_place
from clearstack.tasks.burst import direct, features, hybrid
from clearstack.tasks.burst.pictures import Homography, enlarged, projected, sharpness, warped
from clearstack.tasks.burst.registration import register
from clearstack.tasks.burst.resampling import Rectangle, Resampler, footprint
from clearstack.tasks.kernels.jit import Floats
from clearstack.tasks.noise.model import ChannelNoise
from clearstack.tasks.noise.stabilization import Table, stabilizer
from clearstack.tasks.pixels import equalization
from clearstack.tasks.pixels.equalization import Tones
from clearstack.tasks.pixels.holes import fill
from clearstack.tasks.pixels.resizing import blurred
from clearstack.tasks.pixels.scaling import Scale, fit_scale
from clearstack.tasks.pixels.shrinking import shrink

_SMALL_PIXELS = 400_000
_BLURRED = 0.45  # of the sharpness of the better shots
_CANDIDATES = 3  # for the reference; the sharpest picture may be a stranger to the rest
_SAMPLES = 3


class Placed(NamedTuple):
    """How one shot is brought into the reference's view and light."""

    homography: Homography
    tones: list[Tones]  # for each channel


class Burst(NamedTuple):
    """What the survey of a burst found. Shots are counted from 0."""

    reference: int
    shots: dict[int, Placed]
    left_out: dict[int, str]  # and why
    scale: Scale
    noise: NoiseModel  # of one shot, equalized and on that scale
    usual: list[float]  # the misfits of two shots that differ by noise alone
    flaws: Flaws = Flaws()  # of the sensor

    def picture(self, read: Reader, number: int, window: Rectangle) -> Floats:
        """Read a rectangle of a shot as floats (y, x, channel), in the light of the result."""
        planes = read((slice(number, number + 1), *window))
        tones = self.shots[number].tones
        return np.dstack([self._equalized(plane, own) for own, plane in zip(tones, planes, strict=False)])

    def _equalized(self, plane: Array, tones: Tones) -> Floats:
        if plane.dtype.name in ("uint8", "uint16") and not np.ma.isMaskedArray(plane):
            return np.asarray(tones.apply(np.arange(256**plane.itemsize, dtype=np.float32)).take(plane[0]))
        return tones.apply(self.scale.apply(plane)[0])

    def registered(self, read: Reader, layout: Layout, number: int, window: Rectangle) -> Resampler | None:
        homography = self.shots[number].homography
        held = footprint(homography, window, hybrid.FLOW_REACH, (layout.height, layout.width))
        return held and Resampler(self.picture(read, number, held), held, homography, window)

    def stabilizers(self) -> list[Table]:
        return [stabilizer(noise if noise.sigma else ChannelNoise(1e-2)) for noise in self.noise.channels]


def stabilized(tables: Sequence[Table], picture: Floats) -> Floats:
    return np.dstack([table.apply(picture[..., c].copy()) for c, table in enumerate(tables)])


def peak_bytes(layout: Layout) -> int:
    small = min(layout.height * layout.width, _SMALL_PIXELS)
    whole = 2 * layout.bytes_per_frame + 20 * layout.height * layout.width
    return whole + small * (layout.length * (4 * layout.channels + 6) + 300)


def survey_burst(read: Reader, layout: Layout, reference: int | None, hints: Hints) -> Burst:
    """Choose the reference, register and equalize the other shots to it, and measure their noise."""
    pixels = layout.height * layout.width
    factor = int(np.ceil((pixels / np.clip(pixels / 9, _SMALL_PIXELS / 4, _SMALL_PIXELS)) ** 0.5 - 0.01))
    factor = min(factor, layout.height, layout.width)
    scale = fit_scale(read((slice(0, 1), *layout.box[1:])))
    smalls, sharp = [], []
    for number in range(layout.length):
        luma, small = _shot(read, layout, scale, number, factor)
        smalls.append(small)
        sharp.append(sharpness(luma))
    chosen, homographies = _register(smalls, sharp, reference)
    left_out = {n: "it could not be registered" for n in range(layout.length) if n not in homographies}
    least = _BLURRED * np.percentile([sharp[n] for n in homographies], 75)
    if not direct.is_blank(_luma(smalls[chosen])):
        left_out |= {n: "it is blurred" for n in homographies if sharp[n] < least and n != chosen}
    homographies = {n: homography for n, homography in homographies.items() if n not in left_out}

    tones = _equalize(smalls, homographies, chosen, midway=reference is None)
    del smalls
    template = direct.Template(_shot(read, layout, scale, chosen, 0)[0])
    for n in homographies.keys() - {chosen}:
        homographies[n] = template.refine(
            _shot(read, layout, scale, n, 0)[0], enlarged(homographies[n], factor)
        )
    shots = {n: Placed(homography, tones[n]) for n, homography in homographies.items()}
    return _with_noise(read, layout, Burst(chosen, shots, left_out, scale, NoiseModel(()), []), hints)


def _shot(read: Reader, layout: Layout, scale: Scale, number: int, factor: int) -> tuple[Floats, Floats]:
    """Read a shot's brightness (y, x), and if there is a `factor`, each channel shrunk by it."""
    planes = read((slice(number, number + 1), *layout.box[1:]))[: layout.colour_channels]
    luma, smalls = np.zeros((1, layout.height, layout.width), np.float32), []
    for plane in map(scale.apply, planes):
        luma += plane
        smalls += [shrink(plane, factor, factor)[0]] if factor else []
    return fill(luma)[0], np.array(smalls)


def _luma(small: Floats) -> Floats:
    luma = small.sum(0, keepdims=True)
    return np.asarray(fill(luma)[0])


def _register(
    smalls: list[Floats], sharp: list[float], reference: int | None
) -> tuple[int, dict[int, Homography]]:
    lumas = list(map(_luma, smalls))
    points = list(map(features.detect, lumas))
    tried = {}
    for chosen in (
        np.argsort(sharp, kind="stable")[::-1][:_CANDIDATES].tolist() if reference is None else [reference]
    ):
        tried[chosen] = register(lumas, points, chosen)
        if 2 * len(tried[chosen]) > len(lumas):
            break
    return max(tried.items(), key=lambda item: len(item[1]))


def _equalize(
    smalls: list[Floats], homographies: dict[int, Homography], reference: int, *, midway: bool
) -> dict[int, list[Tones]]:
    """Find each shot's tones. The pictures are blurred, so that the histograms show light and not noise."""
    channels = []
    for c, own in enumerate(smalls[reference]):
        target = blurred(own, 1.5)[::2, ::2]
        seen = (
            warped(blurred(smalls[n][c], 1.5), homography)[::2, ::2] for n, homography in homographies.items()
        )
        tones = [equalization.tones_between(picture, target) for picture in seen]
        channels.append(equalization.to_midway(tones) if midway else tones)
    return dict(zip(homographies, map(list, zip(*channels, strict=True)), strict=True))


def _with_noise(read: Reader, layout: Layout, burst: Burst, hints: Hints) -> Burst:
    """The curve comes from samples registered to whole pixels, since resampling would smooth their noise."""
    others = [number for number in burst.shots if number != burst.reference]
    samples, pairs = [], []
    for turn in range(_SAMPLES):
        place = sample_place(layout, turn, np.ones((16, 16), bool))
        own = burst.picture(read, burst.reference, place)
        number = others[turn * len(others) // _SAMPLES] if others else None
        if number is not None and (shot := burst.registered(read, layout, number, place)):
            pairs.append((own, shot()))
            samples.append(np.stack([own, _nearest(shot)]))
        elif not others:
            samples.append(own[None])
    planes = [list(np.moveaxis(sample, 3, 0)) for sample in samples or [own[None]]]
    burst = burst._replace(noise=measure_noise(planes, layout, hints, even=bool(others)))
    tables = burst.stabilizers()
    powers = [hybrid.misfits(stabilized(tables, a) - stabilized(tables, b)) for a, b in pairs]
    known = [np.concatenate([power[power > 0] for power in scale]) for scale in zip(*powers, strict=True)]
    return burst._replace(
        usual=[float(np.median(scale)) if len(scale) else 1.0 for scale in known] or [1.0, 1.0]
    )


def _nearest(shot: Resampler) -> Floats:
    """Shifted by whole pixels, so that the middle of the window fits."""
    middle = np.array([(side.start + side.stop) / 2 for side in shot.window[::-1]])
    shift = np.eye(3)
    shift[:2, 2] = np.round(projected(shot.homography, middle) - middle)
    return replace(shot, homography=shift)()
