"""The denoising recipe."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from clearstack.recipes.by_shots import read_steadily, restore_shots
from clearstack.recipes.filtering.chains import Place
from clearstack.recipes.filtering.presets import COMPLETION_BY_SCOBEP, METHODS, PRESETS, Method
from clearstack.recipes.filtering.shot_filter import ShotFilter
from clearstack.recipes.recipe import PICTURE_TILES, VIDEO_TILES, Findings
from clearstack.settings.depth import Depth, choose_depth
from clearstack.settings.noise_model import NoiseModel, check_fit, name_impulses
from clearstack.settings.verbs import Settings
from clearstack.storage.model.axes import array_layout
from clearstack.storage.model.clip import Clip, Coding
from clearstack.storage.model.layout import Box, Layout, Planes, pixels_in, relative, shrunk
from clearstack.storage.model.stack import Stack
from clearstack.survey.clips import typical
from clearstack.survey.slabs import Reader, Survey, peak_bytes, survey
from clearstack.tasks.completion import refill
from clearstack.tasks.noise import streaks
from clearstack.tasks.patches import aggregation
from clearstack.tasks.pixels import equalization

_ROUNDED_AWAY = 0.6  # of a step between integers
_INVISIBLE = 5e-4  # of the range


@dataclass(frozen=True)
class Denoising:
    source: Layout
    settings: Settings
    coding: Coding | None = None

    def __post_init__(self) -> None:
        self.source.require_numbers()
        choose_depth(self.source, self.settings.bits, self.coding)
        if self.settings.deflicker and self.source.kind != "video":
            raise ValueError(f"deflicker is for video, and this is of kind {self.source.kind}: leave it out")
        if self.settings.noise_model:
            check_fit(self.settings.noise_model, self.source)

    @property
    def _method(self) -> Method:
        if self.settings.matcher == "scobep":
            return COMPLETION_BY_SCOBEP
        return METHODS[self.settings.method] if self.settings.method else PRESETS[self.settings.preset]

    @property
    def action(self) -> str:
        return "denoised"

    @property
    def depth(self) -> Depth:
        return choose_depth(self.source, self.settings.bits, self.coding)

    @property
    def layout(self) -> Layout:
        return self.depth.layout_of(self.source)

    @property
    def tiles(self) -> Sequence[tuple[int, int, int]]:
        return VIDEO_TILES if self.source.length > 1 else PICTURE_TILES

    @property
    def halo(self) -> tuple[int, int, int]:
        return self._widened(self._method.halo_for(self.source))

    def _widened(self, halo: tuple[int, int, int]) -> tuple[int, int, int]:
        frames, rows, columns = halo
        frames = max(frames, equalization.RADIUS * self.settings.deflicker)
        return frames, rows * len(self.source.fields), columns

    def describe(self, clip: Clip) -> Clip:
        return self.depth.describe(clip.enlarged(self.settings.factor))

    def footprint(self, window: Box) -> Box:
        return window

    @property
    def bytes_per_pixel(self) -> float:
        """At the peak: the window as read and as floats, the work on one plane, and the result."""
        layout = self.source
        chains = [self._method.chain(layout, layout.length, lasting=lasting) for lasting in (False, True)]
        shared = layout.colour in ("rgb", "yuv")
        floats = 4 * (layout.samples_per_pixel if shared else 1)
        groups = [sorted(step.search.bytes_per_sample for step in chain if step.search) for chain in chains]
        filtering = 7 + aggregation.BYTES_PER_SAMPLE + max(sum(own if shared else own[-2:]) for own in groups)
        mixing = 1.5 * floats if layout.colour == "rgb" else 0
        if layout.length == 1:  # the coarse scales of a photo, or the streaks of a slice
            filtering = filtering + 0.75 * floats if shared else max(filtering, streaks.BYTES_PER_PIXEL_ALONE)
        work = floats + max(filtering, mixing, refill.BYTES_PER_SAMPLE)
        return 2 * layout.bytes_per_pixel + work / len(layout.fields) + self._bytes_for_depth

    @property
    def _bytes_for_depth(self) -> float:
        """A deeper result, held once for the tile and once for a shot; and a window that is not rounded."""
        unrounded = 4 * self.source.samples_per_pixel * (self.depth.chosen and self.settings.deflicker)
        return 2 * self.depth.extra_bytes(self.source) + unrounded

    @property
    def survey_bytes(self) -> int:
        return peak_bytes(self.source)

    @property
    def core_seconds(self) -> float:
        layout, method = self.source, self._method
        rate = method.volume_rate if layout.slices else method.rate if layout.length > 1 else method.rate / 8
        return pixels_in(layout.box) * layout.samples_per_pixel / rate

    def warm_up(self) -> None:
        noise = np.random.default_rng(0).integers(0, 256, (4, 32, 32), np.uint8)
        settings = Settings(self.settings.preset, method=self.settings.method, matcher=self.settings.matcher)
        small = Denoising(
            array_layout(noise.shape, noise.dtype, "volume" if self.source.slices else None), settings
        )
        box = small.layout.box
        read = Stack(small.layout, [noise]).read
        small.restore(read, box, box, small.survey(read, box[0]))

    def survey(self, read: Reader, frames: slice) -> Survey:
        return survey(read, self.source, frames, self.settings)

    def speed(self, found: Survey) -> tuple[float, float]:
        return found.speed

    def findings(self, found: Survey) -> Findings:
        noise = typical(found.shots[0])
        repairs = name_impulses(noise.channels)
        repairs += [f"{found.stuck} stuck pixel{'s' * (found.stuck > 1)}"] * bool(found.stuck)
        blind = self.settings.verb == "denoise" and self.settings.sigma is None and self.settings.strength > 0
        seen = noise.channels[:1] if self.source.colour == "yuv" else noise.channels
        faint = max(channel.sigma for channel in seen) <= self._faintest(found.span)
        return Findings(noise, repairs=repairs, idle=blind and faint and not noise.impulse_share)

    def _faintest(self, span: float) -> float:
        """The noise under which a result hardly differs from its input."""
        layout = self.source
        if np.dtype(layout.dtype).kind == "f":
            return _INVISIBLE * span
        step = 2 ** max((layout.bits or 8) - 8, 0) if layout.colour == "yuv" else 1
        return float(max(_ROUNDED_AWAY * step, _INVISIBLE * span))

    def restore(self, read: Reader, window: Box, tile: Box, found: Survey) -> Planes:
        layout, depth = self.source, self.depth
        denoise = ShotFilter(
            layout,
            self._method,
            self.settings.strength,
            depth=depth,
            chroma_strength=self.settings.chroma_strength,
            repairs=self.settings.impulse_repair != "none",
        )

        def restore_shot(planes: Planes, channels: list[int], noise: NoiseModel, place: Place) -> Planes:
            return denoise(planes, [noise.channels[c] for c in channels], noise.opponents, place)

        planes, core = read_steadily(read, layout, window, found, depth), relative(tile, window)
        results = [np.array(depth.converted(p[shrunk(core, layout.steps(c))])) for c, p in enumerate(planes)]
        restore_shots(restore_shot, planes, layout, window, tile, found, results)
        return results
