import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import clearstack
from clearstack.recipes.denoise import Denoising
from clearstack.runtime.plan import BASE_BYTES, make_plan
from clearstack.settings.verbs import PRESET_NAMES, Denoise
from clearstack.storage.model.axes import array_layout
from scenes import as_bytes, colour_pan, grainy, noisy, pan, psnr, rms, spoilt
from tiling import recipe_of, share_of_declared_memory, tiled


def in_tiles(damaged, preset, tile, **layout):
    return tiled(recipe_of(damaged, preset=preset, layout=layout), damaged, tile)


@pytest.mark.parametrize("preset", ["fast", "balanced"])
@pytest.mark.parametrize("speed", [(0, 0), (1, 3)])
def test_tiles_lose_next_to_nothing_and_leave_no_seam(preset, speed):
    clean = pan(80, 256, 384, speed)
    damaged = noisy(clean, 20)
    whole, parts = in_tiles(damaged, preset, clean.shape), in_tiles(damaged, preset, (40, 128, 192))
    assert psnr(parts, clean) > psnr(whole, clean) - 0.05
    error = parts - clean
    for axis, border in enumerate((40, 128, 192)):
        steps = np.moveaxis(np.diff(error, axis=axis), axis, 0)
        assert rms(steps[border - 1]) < 1.35 * rms(steps)
    by_phase = [rms(np.diff(error)[..., phase::8]) for phase in range(8)]
    assert max(by_phase) < 1.05 * min(by_phase)


def test_the_number_of_workers_changes_no_bit():
    damaged = noisy(pan(90, 48, 400), 20)
    np.testing.assert_array_equal(*(clearstack.denoise(damaged, preset="fast", workers=n) for n in (1, 5)))


def test_the_fields_of_interlaced_video_never_mix():
    first = as_bytes(noisy(pan(10, 96, 64), 15))
    second = first.copy()
    second[:, 1::2] = as_bytes(noisy(pan(10, 48, 64, seed=1), 5))
    results = [in_tiles(frames, "balanced", (40, 96, 64), interlaced=True) for frames in (first, second)]
    np.testing.assert_array_equal(results[0][:, ::2], results[1][:, ::2])
    assert rms(results[0], pan(10, 96, 64)) < 7


@given(st.integers(1, 300), st.integers(1, 1200), st.integers(1, 2000), st.integers(150, 2000))
def test_tiles_cover_the_clip_once_within_the_budget(length, height, width, spare):
    recipe = Denoising(array_layout((length, height, width), "u1", "video"), Denoise())
    plan = make_plan(recipe, BASE_BYTES + (spare << 20))
    for axis, side in enumerate((length, height, width)):
        assert [place for span in plan.spans(axis) for place in range(span.start, span.stop)] == list(
            range(side)
        )
    assert max(plan.concurrency(64) * plan.window_bytes, plan.survey_bytes) <= spare << 20


@pytest.mark.parametrize(
    ("preset", "scene", "impulses", "kind"),
    [
        *((preset, pan, 0, kind) for preset in PRESET_NAMES for kind in ("video", "volume")),
        ("fast", pan, 0.1, "video"),
        ("fast", colour_pan, 0, "video"),
        ("balanced", colour_pan, 0, "video"),
    ],
)
def test_a_tile_takes_the_memory_that_it_declares(preset, scene, impulses, kind):
    damaged = spoilt(as_bytes(grainy(scene(24, 160, 192), 20, 0.6)), impulses)
    clearstack.denoise(damaged[:4], kind=kind, preset=preset)  # which loads the kernels
    assert 0.5 < share_of_declared_memory(recipe_of(damaged, kind=kind, preset=preset), damaged) <= 1
