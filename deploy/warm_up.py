"""Fill the kernel cache for an image, by denoising a small clip of each kind with each preset."""

import warnings

import numpy as np
from scipy import ndimage

import clearstack
from clearstack.recipes.filtering.presets import PRESETS

FRAMES, SIDE = 12, 128


def noisy_pan() -> np.ndarray:
    """Colour video with a black bar, since motion and blank areas have kernels of their own."""
    random = np.random.default_rng(0)
    scene = ndimage.gaussian_filter(random.normal(128, 500, (SIDE, SIDE + FRAMES, 3)), (4, 4, 0))
    frames = np.stack([scene[:, shift : shift + SIDE] for shift in range(FRAMES)])
    frames += random.normal(0, 12, frames.shape)
    frames[:, :16] = 0
    return frames.clip(0, 255).astype(np.uint8)


def with_impulses(clip: np.ndarray) -> np.ndarray:
    return np.where(np.random.default_rng(1).random(clip.shape) < 0.05, np.uint8(255), clip)


def main() -> None:
    warnings.simplefilter("ignore")  # the results are thrown away
    video = noisy_pan()
    for kind, clip in {"video": video, "volume": video[..., 0], "image": video[0]}.items():
        for preset in PRESETS:
            clearstack.denoise(clip, kind=kind, preset=preset)
        clearstack.denoise(with_impulses(clip), kind=kind, repair="impulses")
    radii = np.hypot(*(np.indices((SIDE, SIDE)) - SIDE / 2))
    clearstack.denoise(video[..., 0] + 20 * (radii.round() % 9 == 0), kind="volume", repair="rings")


if __name__ == "__main__":
    main()
