"""The base of the recipes that restore each field, shot and set of channels of a window on its own."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from clearstack.recipes.filtering.chains import Place
from clearstack.recipes.recipe import Findings, Recipe
from clearstack.settings.noise_model import NoiseModel, check_fit, name_impulses
from clearstack.settings.verbs import FILM_FLAWS, ShotSettings
from clearstack.storage.model.layout import Array, Box, Planes, relative
from clearstack.storage.model.stack import Reader
from clearstack.survey import rings
from clearstack.survey.clips import typical
from clearstack.survey.flaws.amounts import amounts_of
from clearstack.survey.flaws.finding import Search
from clearstack.survey.flaws.marks import marks_of
from clearstack.survey.slabs import Survey, peak_bytes, survey
from clearstack.tasks.pixels import equalization
from clearstack.tasks.pixels.equalization import Tones
from clearstack.tasks.pixels.scaling import fit_scale

# From the planes of one shot, the numbers of their channels and their noise, to the cores of the result.
RestoreShot = Callable[[Planes, list[int], NoiseModel, Place], Planes]

_ROUNDED_AWAY = 0.6  # of a step between integers
_INVISIBLE = 5e-4  # of the range


class Window(NamedTuple):
    box: Box
    planes: Planes
    guessed: Planes  # as in a place, if flaws were looked for


@dataclass(frozen=True)
class ShotRecipe(Recipe):
    """A recipe whose survey finds the shots and their noise, and that removes rings and flicker."""

    settings: ShotSettings

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.settings.hints.deflicker and self.source.kind != "video":
            raise ValueError(f"deflicker is for video, and this is of kind {self.source.kind}: leave it out")
        if (
            film := [name for name in FILM_FLAWS if name in self.settings.hints.repair]
        ) and self.source.kind != "video":
            raise ValueError(
                f"the repair {film[0]} is for video, and this is of kind {self.source.kind}: leave it out"
            )
        if self.settings.noise_model:
            check_fit(self.settings.noise_model, self.source)

    @property
    @abstractmethod
    def _shot_halo(self) -> tuple[int, int, int]:
        """The halo that the method needs in one field."""

    @property
    def halo(self) -> tuple[int, int, int]:
        frames, rows, columns = self._shot_halo
        frames = max(frames, equalization.RADIUS * self.settings.hints.deflicker)
        return frames, rows * len(self.source.fields), columns

    @property
    def _repairs_rings(self) -> bool:
        return "rings" in self.settings.hints.repair

    @property
    def _bytes_for_depth(self) -> float:
        """What a chosen depth adds: to the tile's result, to a shot's, and to a mended window."""
        mended = self.settings.hints.deflicker or self._repairs_rings
        unrounded = 4 * self.source.samples_per_pixel * (self.depth.chosen and mended)
        return 2 * self.depth.extra_bytes(self.source) + unrounded

    @property
    def survey_bytes(self) -> int:
        frames = self.tile_shapes[0][0] + 2 * self.halo[0]
        return max(
            peak_bytes(self.source),
            rings.peak_bytes(self.source, frames) if self._repairs_rings else 0,
            Search(self.settings.hints.repair).peak_bytes(self.source),
        )

    def survey(self, read: Reader, frames: slice) -> Survey:
        source, hints = self.source, self.settings.hints
        found = rings.find_rings(read, source, frames) if self._repairs_rings else {}
        clean = rings.without_rings(read, source, found)
        flaws = Search(hints.repair).find(clean, source, frames)
        shots = survey(flaws.reader(clean, source), source, frames, hints)
        return shots._replace(rings=found, flaws=flaws, frames=range(frames.start, frames.stop))

    def narrowed(self, found: Survey, window: Box) -> Survey:
        return found._replace(flaws=found.flaws.within(self.footprint(window)))

    def speed(self, found: Survey) -> tuple[float, float]:
        return found.speed

    def findings(self, found: Survey) -> Findings:
        noise, hints = typical(found.shots[0]), self.settings.hints
        repairs = name_impulses(noise.channels)
        repairs += [f"{found.stuck} stuck pixel{'s' * (found.stuck > 1)}"] * bool(found.stuck)
        repairs += [str(own) for own in found.rings.values()][:1]
        blind = not hints.blurred and hints.sigma is None and self.settings.strength > 0
        bright = noise.channels[: self.source.bright_channels]
        faint = max(channel.sigma for channel in bright) <= self._faintest(found.span)
        amounts = amounts_of(found.flaws, len(found.frames), self.source.height)
        idle = blind and faint and not (noise.impulse_share or found.rings or amounts)
        marks = marks_of(found.flaws, self.source, self._without_halo(found.frames)) if amounts else None
        return Findings(noise, repairs=repairs, idle=idle, amounts=amounts, marks=marks)

    def _without_halo(self, frames: range) -> range:
        run, halo = self.source.run_of(frames.start), self.halo[0]
        # The last slab may be short, and then has a longer halo.
        last = frames.stop == run.stop and frames.start > run.start
        return (
            frames[-1:]
            if last
            else frames[halo * (frames.start > run.start) : len(frames) - halo * (frames.stop < run.stop)]
        )

    def _faintest(self, span: float) -> float:
        """The sigma under which a result hardly differs from its input."""
        layout = self.source
        if np.dtype(layout.dtype).kind == "f":
            return _INVISIBLE * span
        step = 2 ** max((layout.bits or 8) - 8, 0) if layout.colour == "yuv" else 1
        return float(max(_ROUNDED_AWAY * step, _INVISIBLE * span))

    def _read(self, read: Reader, window: Box, found: Survey) -> Window:
        """Read a window, without the rings, flaws and flicker of the survey. A chosen depth rounds later."""
        planes = rings.without_rings(read, self.source, found.rings, rounded=not self.depth.chosen)(window)
        planes, guessed = found.flaws.mended(planes, self.source, window)
        for c in range(self.source.colour_channels if found.tones else 0):
            tones = [found.tones[t][c] for t in range(window[0].start, window[0].stop)]
            dtype = np.result_type(planes[c], np.float32) if self.depth.chosen else planes[c].dtype
            planes[c] = _steadied(planes[c].astype(dtype, copy=False), tones, self.source.bits)
        return Window(window, planes, guessed)

    def _restore_shots(
        self, restore: RestoreShot, held: Window, tile: Box, found: Survey, results: Planes
    ) -> None:
        """Fill the `results` of a tile from its window."""
        layout, (window, planes, guessed) = self.source, held
        start, core, count = window[0].start, relative(tile, window), len(layout.fields)
        for parity, (rows, shots) in enumerate(zip(layout.fields, found.shots, strict=True)):
            for shot in shots:
                first, last = max(shot.start - start, 0), shot.stop - start
                kept = slice(max(first, core[0].start), min(last, core[0].stop))
                if kept.start >= kept.stop:
                    continue
                ys = slice(core[1].start // count, (core[1].stop - parity + count - 1) // count)
                origin = start + first - layout.run_of(start).start, window[1].start // count, window[2].start
                place = Place((slice(kept.start - first, kept.stop - first), ys, core[2]), origin)
                for channels in layout.channel_sets:
                    given = [planes[c][first:last, rows] for c in channels]
                    own = place._replace(guessed=[guessed[c][first:last, rows] for c in channels if guessed])
                    clean = restore(given, channels, shot.noise, own) if given[-1].size else []
                    for channel, plane in zip(channels, clean, strict=False):
                        target = results[channel][
                            kept.start - core[0].start : kept.stop - core[0].start, rows
                        ]
                        target[:, : plane.shape[1]] = plane[:, : target.shape[1]]


def _steadied(plane: Array, tones: list[Tones], bits: int | None) -> Array:
    scale, result = fit_scale([plane]), plane.copy()
    for t, (before, after) in enumerate(tones):
        own = Tones((before - scale.offset) / scale.unit, (after - scale.offset) / scale.unit)
        steady = own.apply(scale.apply(np.ma.getdata(plane)[t : t + 1]))
        np.ma.getdata(result)[t] = scale.undo(steady, plane.dtype, bits)[0]
    return result
