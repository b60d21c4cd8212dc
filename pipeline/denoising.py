"""The denoising recipe: what it needs, and how a tile falls into shots."""

from dataclasses import dataclass

import numpy as np

from clearstack.chains import Place
from clearstack.channels import channel_sets, fields
from clearstack.noise_model import check_fit
from clearstack.presets import METHODS, PRESETS, Method
from clearstack.recipe import Findings
from clearstack.settings import Settings
from clearstack.shots import ShotFilter
from clearstack.storage.axes import array_layout
from clearstack.storage.layout import Array, Box, Layout, Planes, relative, shrunk, volume
from clearstack.storage.stack import Stack
from clearstack.survey import Reader, Survey, peak_bytes, survey
from clearstack.tasks import aggregation, equalization
from clearstack.tasks.completion import refill
from clearstack.tasks.equalization import Tones
from clearstack.tasks.scaling import fit_scale
from clearstack.timeline import typical


@dataclass(frozen=True)
class Denoising:
    layout: Layout
    settings: Settings

    action = "denoised"

    def __post_init__(self) -> None:
        self.layout.require_numbers()
        if self.settings.deflicker and self.layout.kind != "video":
            raise ValueError(f"deflicker is for video, and this is of kind {self.layout.kind}: leave it out")
        if self.settings.noise_model:
            check_fit(self.settings.noise_model, self.layout)

    @property
    def method(self) -> Method:
        return METHODS[self.settings.method] if self.settings.method else PRESETS[self.settings.preset]

    @property
    def halo(self) -> tuple[int, int, int]:
        frames, rows, columns = self.method.halo_for(self.layout)
        frames = max(frames, equalization.RADIUS * self.settings.deflicker)
        return frames, rows * len(fields(self.layout)), columns

    @property
    def bytes_per_pixel(self) -> float:
        """At the peak: the window as read and as floats, the work on one plane, and the result."""
        layout, chain = self.layout, self.method.chain(self.layout, self.layout.length)
        shared = layout.colour in ("rgb", "yuv")
        floats = 4 * (layout.samples_per_pixel if shared else 1)
        groups = sorted(step.search.bytes_per_sample for step in chain if step.search)
        filtering = 7 + aggregation.BYTES_PER_SAMPLE + sum(groups if shared else groups[-2:])
        mixing = 1.5 * floats if layout.colour == "rgb" else 0
        work = floats + max(filtering, mixing, refill.BYTES_PER_SAMPLE)
        return 2 * layout.bytes_per_pixel + work / len(fields(layout))

    @property
    def survey_bytes(self) -> int:
        return peak_bytes(self.layout)

    @property
    def core_seconds(self) -> float:
        layout, method = self.layout, self.method
        rate = method.volume_rate if layout.slices else method.rate if layout.length > 1 else method.rate / 8
        return volume(layout.box) * layout.samples_per_pixel / rate

    def warm_up(self) -> None:
        noise = np.random.default_rng(0).integers(0, 256, (4, 32, 32), np.uint8)
        settings = Settings(self.settings.preset, method=self.settings.method)
        small = Denoising(
            array_layout(noise.shape, noise.dtype, "volume" if self.layout.slices else None), settings
        )
        box = small.layout.box
        read = Stack(small.layout, [noise]).read
        small.restore(read, box, box, small.survey(read, box[0]))

    def survey(self, read: Reader, frames: slice) -> Survey:
        return survey(read, self.layout, frames, self.settings)

    def speed(self, found: Survey) -> tuple[float, float]:
        return found.speed

    def findings(self, found: Survey) -> Findings:
        return Findings(typical(found.shots[0]))

    def _steadied(self, plane: Array, tones: list[Tones]) -> Array:
        scale, result = fit_scale([plane]), plane.copy()
        for t, (before, after) in enumerate(tones):
            own = Tones((before - scale.offset) / scale.unit, (after - scale.offset) / scale.unit)
            steady = own.apply(scale.apply(np.ma.getdata(plane)[t : t + 1]))
            np.ma.getdata(result)[t] = scale.undo(steady, plane.dtype, self.layout.bits)[0]
        return result

    def restore(self, read: Reader, window: Box, tile: Box, found: Survey) -> Planes:
        """Each shot of each field is filtered alone."""
        layout, count = self.layout, len(fields(self.layout))
        denoise = ShotFilter(layout, self.method, self.settings.strength)
        start, core = window[0].start, relative(tile, window)
        planes = read(window)
        for c in range(layout.channels - layout.alpha if found.tones else 0):
            planes[c] = self._steadied(planes[c], [found.tones[t][c] for t in range(start, window[0].stop)])
        results = [np.array(plane[shrunk(core, layout.steps(c))]) for c, plane in enumerate(planes)]
        for parity, (rows, shots) in enumerate(zip(fields(layout), found.shots, strict=True)):
            for shot in shots:
                first, last = max(shot.start - start, 0), shot.stop - start
                kept = slice(max(first, core[0].start), min(last, core[0].stop))
                if kept.start >= kept.stop:
                    continue
                ys = slice(core[1].start // count, (core[1].stop - parity + count - 1) // count)
                origin = start + first - layout.run_of(start).start, window[1].start // count, window[2].start
                place = Place((slice(kept.start - first, kept.stop - first), ys, core[2]), origin)
                for channels in channel_sets(layout):
                    noisy = [planes[c][first:last, rows] for c in channels]
                    noises = [shot.noise.channels[c] for c in channels]
                    clean = denoise(noisy, noises, shot.noise.opponents, place) if noisy[-1].size else []
                    for channel, plane in zip(channels, clean, strict=False):
                        target = results[channel][
                            kept.start - core[0].start : kept.stop - core[0].start, rows
                        ]
                        target[:, : plane.shape[1]] = plane[:, : target.shape[1]]
        return results
