"""What all slices of a tomographic scan must agree on: what its values are, its angles, and its axis."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import cv2
import numpy as np

from clearstack.settings.failures import UnfitDataError
from clearstack.settings.scans.angles import Angles
from clearstack.storage.model.layout import Array
from clearstack.tasks.kernels.jit import Flags, Floats
from clearstack.tasks.pixels.holes import fill
from clearstack.tasks.pixels.scaling import Scale
from clearstack.tasks.tomography import axis, counts
from clearstack.tasks.tomography.axis import Evidence
from clearstack.tasks.tomography.noise import some_rows
from clearstack.tasks.tomography.orbit import TURN, Orbit, in_turn, is_full_turn
from clearstack.tasks.tomography.recognition import recognize
from clearstack.tasks.tomography.reconstruction import Rays
from clearstack.tasks.tomography.stripes import destriped

_SHOWN = 512, 2048  # the most angles and columns of a sinogram in a report
_NARROWEST = 20  # degrees, of any scan
_FAR_OFF = 2  # columns between a given axis and the one that is found
_EITHER_WAY = "give --flats, which can be the level of the open beam, or --flats none for line integrals"
_NO_FLATS = "the values are counts with no flats, so the air beside the sample stands for the open beam"
_NO_AIR = f"no air is in view, and the values are taken as line integrals: if they are counts, {_EITHER_WAY}"
_ROUGH_AXIS = (
    "the scan falls short of a half turn, so its axis may be a little off: check it, or give --center"
)
_NO_TURN = "the angles make a full turn, but opposite projections do not match: check the angles and the axis"
_NO_AXIS = "the projections do not show where the axis is, so the middle is taken: give --center"


@dataclass(frozen=True, eq=False)
class Detector:
    """What turns counts into line integrals. Both pictures are (slice, column)."""

    beam: Floats | None  # the flat less the dark. Without flats, each sinogram's air stands for it.
    dark: Floats

    def line_integrals(self, sinogram: Array, number: int) -> tuple[Floats, Floats]:
        """Of one slice, with NaN for dead pixels; and the open beam of its columns."""
        lit = Scale().apply(sinogram[None])[0] - self.dark[number]
        beam = counts.beam_from_air(lit) if self.beam is None else self.beam[number]
        return counts.line_integrals(lit, beam), beam

    def live_among(self, numbers: Sequence[int]) -> list[int]:
        """Each slice's place among these; for a dead row, that of a live one beside it."""
        dead = {number for number in numbers if self.beam is not None and np.isnan(self.beam[number]).all()}
        live = {number: place for place, number in enumerate(numbers) if number not in dead}
        return [
            next((live[near] for near in (number, number - 1, number + 1) if near in live), place)
            for place, number in enumerate(numbers)
        ]


class Shown(NamedTuple):
    """One sinogram, small enough for a report."""

    number: int
    recorded: Floats
    before: Floats | None = None  # the line integrals of counts
    after: Floats | None = None  # and those, mended


@dataclass(frozen=True, eq=False)
class Calibration:
    """With no detector, the values are line integrals already."""

    orbit: Orbit
    detector: Detector | None = None
    evidence: Evidence | None = None
    shown: Shown | None = None
    sigma: float = 0.0  # of a typical ray, from counts
    repairs: Sequence[str] = ()
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()

    def plain_rays(self, sinogram: Array, number: int) -> Rays:
        """From one slice's counts, with its stripes and zingers."""
        assert self.detector
        return Rays(fill(self.detector.line_integrals(sinogram, number)[0][None])[0], 0)

    def rays(self, sinogram: Array, number: int, *, weighed: bool) -> Rays:
        """From one slice's counts."""
        assert self.detector
        values, beam = self.detector.line_integrals(sinogram, number)
        order = in_turn(self.orbit.angles)
        values = destriped(counts.mended(values[order]).values, self.orbit.centre)[0]
        sigma, variances = counts.photon_noise(values, beam) if weighed else (0.0, None)
        back = order if isinstance(order, slice) else np.argsort(order)
        return Rays(values[back], sigma, None if variances is None else variances[back])


def are_counts(sinograms: Floats, unit: float) -> tuple[bool, list[str]]:
    """For a scan with no flats, whose values have been divided by a `unit`. Also returns the warnings."""
    if (reading := recognize(sinograms, unit)) == "counts without air":
        raise UnfitDataError(f"the values seem to be counts, but no air is in view: {_EITHER_WAY}")
    return reading == "counts", [_NO_AIR] * (reading == "doubtful")


def of_line_integrals(sinograms: Floats, numbers: Sequence[int], orbit: Orbit) -> Calibration:
    """Find the axis in these few slices."""
    evidence, middle = axis.find_axis(sinograms, orbit.angles), len(numbers) // 2
    shown = Shown(numbers[middle], _small(sinograms[middle]))
    return Calibration(
        orbit._replace(centre=evidence.centre), None, evidence, shown, warnings=_doubts(evidence)
    )


def of_counts(
    sinograms: Sequence[Array],
    numbers: Sequence[int],
    detector: Detector,
    angles: Angles,
    centre: float | None,
) -> Calibration:
    """From these few slices. The axis is found, unless its `centre` is given."""
    lines = [detector.line_integrals(*one) for one in zip(sinograms, numbers, strict=True)]
    _check_fit(np.stack([some_rows(values) for values, _ in lines]))
    count, columns = sinograms[0].shape
    middle = min(
        range(len(lines)), key=lambda n: (np.isnan(lines[n][0]).mean() > 0.5, abs(n - len(lines) // 2))
    )
    order, before = in_turn(angles.spread(count)), _small(lines[middle][0])
    mended = [counts.mended(values[order]) for values, _ in lines]
    lit = ~np.all([one.blank for one in mended], 0)

    def cleaned_around(centre: float | None) -> tuple[Floats, Flags]:
        values, broken = zip(*(destriped(one.values, centre) for one in mended), strict=True)
        return np.stack(values), np.stack(broken)

    # The first search is blind to round things on the axis, which pass for stripes until it is known.
    cleaned, _ = cleaned_around(None)
    spread, notes = _turn(angles, cleaned)
    seen = spread[order][lit]
    cleaned, broken = cleaned_around(axis.find_axis(cleaned[:, lit], seen).centre)
    cleaned = cleaned[:, lit]
    evidence = axis.find_axis(cleaned, seen)
    notes += [_NO_FLATS] * (detector.beam is None)
    if centre is not None and evidence.is_clear and abs(centre - evidence.centre) > _FAR_OFF:
        notes.append(f"the projections put the axis at column {evidence.centre:g}, and not at {centre:g}")
    warnings = _doubts(evidence) * (centre is None) + _flaws_of(seen, cleaned, count)
    found = Calibration(Orbit(spread, evidence.centre if centre is None else centre, columns), detector)
    rays = found.rays(sinograms[middle], numbers[middle], weighed=True)
    shown = Shown(numbers[middle], _small(sinograms[middle]), before, _small(rays.values))
    return Calibration(
        found.orbit, detector, evidence, shown, rays.sigma, _repairs(mended, broken), notes, warnings
    )


def _doubts(evidence: Evidence) -> list[str]:
    return [_ROUGH_AXIS] * evidence.is_rough if evidence.is_clear else [_NO_AXIS]


def _flaws_of(angles: Array, sinograms: Floats, count: int) -> list[str]:
    """Warnings on those of `count` projections that had a beam."""
    span, blank = np.degrees(np.ptp(angles)), count - len(angles)
    warnings = [f"{blank} of {count} projections had no beam, and are filled in from the others"] * bool(
        blank
    )
    if span < _NARROWEST:
        warnings.append(f"the angles span only {span:.3g} degrees: check their unit, or give --angles")
    elif is_full_turn(angles) and axis.goes_full_circle(sinograms, angles) is False:
        warnings.append(_NO_TURN)
    return warnings


def _repairs(mended: Sequence[counts.Absorbed], broken: Flags) -> list[str]:
    shares = {
        "dead pixels": np.mean([one.dead / one.values.size for one in mended]) + broken.mean(),
        "zingers": np.mean([one.zingers / one.values.size for one in mended]),
    }
    return ["stripes", *(f"{100 * share:.2g}% {name}" for name, share in shares.items() if share)]


def _check_fit(lines: Floats) -> None:
    """Hardly any ray is much brighter than the open beam, and some come through."""
    known = lines[~np.isnan(lines)]
    if len(known) < 0.2 * lines.size:
        raise UnfitDataError(
            "most of the projections or of the flats are no brighter than the darks: check that these are "
            "the scan's own, or give --flats none for line integrals"
        )
    brightest, usual = np.exp(-np.quantile(known, [0.01, 0.5]))
    if usual > 4 or brightest < 1e-3:
        raise UnfitDataError(
            f"the projections are about {usual:.2g} times as bright as the flats: check that these are the "
            "scan's own, or give --flats none for line integrals"
        )


def _turn(angles: Angles, sinograms: Floats) -> tuple[Array, list[str]]:
    """The angles in radians. What the user and the file leave open, the projections tell. With notes."""
    count = sinograms.shape[1]
    if angles.count or count < 8:
        return angles.spread(count), []
    start, span = angles.values[0], angles.values[1] - angles.values[0]
    span = (
        TURN if angles.assumed and axis.goes_full_circle(sinograms, np.arange(count) * TURN / count) else span
    )
    full = bool(np.isclose(abs(span), TURN))
    ends = (full or angles.assumed) and axis.has_both_ends(sinograms, mirrored=not full)
    told = f"a {'full' if full else 'half'} turn, {'with' if ends else 'without'} its end"
    notes = [f"the projections are taken as {told}: if not, give --angles"] * (angles.assumed or ends)
    return np.linspace(start, start + span, count, endpoint=ends), notes


def _small(sinogram: Array) -> Floats:
    count, columns = np.minimum(sinogram.shape, _SHOWN)
    values = np.nan_to_num(Scale().apply(sinogram[None])[0])
    return np.asarray(cv2.resize(values, (columns, count), interpolation=cv2.INTER_AREA))
