"""Damaged clips with a known truth, as the papers pose them. All are (t, y, x), from 0 to 255."""

from typing import Any, NamedTuple

import cv2
import numpy as np
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage
from skimage import data, transform

from clearstack.storage.model.layout import Array

RATIONAL = 1 / (1 + np.add.outer(*[np.arange(-7, 8) ** 2] * 2))
BINOMIAL = np.outer(*[[1, 4, 6, 4, 1]] * 2)
_MARGIN = 32


class Problem(NamedTuple):
    verb: str
    damaged: Array
    truth: Array
    told: dict[str, Any]
    margin: int = 0  # that is not scored
    peak: float = 255

    def told_also(self, **options: Any) -> "Problem":
        return self._replace(told=self.told | options)

    def psnr(self, result: Array) -> float:
        _, height, width = self.truth.shape
        inner = np.s_[:, self.margin : height - self.margin, self.margin : width - self.margin]
        return float(
            10 * np.log10(self.peak**2 / np.mean((result.clip(0, self.peak) - self.truth)[inner] ** 2))
        )


def box(side: int) -> Array:
    return np.ones((side, side))


def gaussian(deviation: float, radius: int) -> Array:
    return np.outer(*[np.exp(-0.5 * (np.arange(-radius, radius + 1) / deviation) ** 2)] * 2)


def _white(clean: Array, sigma: float) -> Array:
    return (clean + np.random.default_rng(0).normal(0, sigma, clean.shape)).astype(np.float32)


def _circular(clean: Array, psf: Array) -> Array:
    return np.asarray(ndimage.convolve(clean, psf[None] / psf.sum(), mode="wrap"))


def _periodic(frames: Array) -> Array:
    """The papers blur circularly. A margin that is not scored poses the same problem."""
    return np.pad(frames, [(0, 0), (_MARGIN, _MARGIN), (_MARGIN, _MARGIN)], "wrap")


def noisy(clean: Array, sigma: float) -> Problem:
    return Problem("denoise", _white(clean, sigma), clean, {"sigma": sigma})


def blurred(clean: Array, psf: Array, sigma: float) -> Problem:
    damaged = _periodic(_white(_circular(clean, psf), sigma))
    return Problem("deblur", damaged, _periodic(clean), {"psf": psf, "sigma": sigma}, _MARGIN)


def counted(clean: Array, psf: Array, photons: float) -> Problem:
    clean = clean * photons / clean.max()
    counts = _periodic(np.random.default_rng(0).poisson(_circular(clean, psf)).astype(np.float32))
    return Problem(
        "deblur", counts, _periodic(clean), {"psf": psf, "noise": "poisson"}, _MARGIN + 10, photons
    )


def small(clean: Array, factor: int) -> Problem:
    length, height, width = len(clean), clean.shape[1] // factor, clean.shape[2] // factor
    clean = clean[:, : height * factor, : width * factor]
    means = clean.reshape(length, height, factor, width, factor).mean((2, 4))
    return Problem("upscale", _white(means, 2), clean, {"factor": factor}, 2 * factor)


def page(height: int, width: int, seed: int) -> Array:
    """Black text in Pillow's own font. Each seed has other words."""
    rng, sheet = np.random.default_rng(seed), Image.new("L", (width, height), 255)
    for top in range(0, height, 15):
        words = (
            "".join(rng.choice(list("aaeeeiioonnrrssttbcdfghklmpuvwy"), n))
            for n in rng.integers(2, 9, width // 20)
        )
        ImageDraw.Draw(sheet).text((2, top), " ".join(words), 0, ImageFont.load_default(12))
    return np.asarray(sheet, np.float32)[None]


def text(side: int, psf: Any = "gaussian:1", **options: Any) -> Problem:
    """Under a Gaussian blur of 1, with noise of sigma 5."""
    clean = page(side, side, 0)
    damaged = _white(ndimage.gaussian_filter(clean, (0, 1, 1)), 5)
    return Problem("deblur", damaged, clean, {"psf": psf, "sigma": 5, **options})


def shapes(side: int) -> Array:
    """Triangles and squares at all angles and in many sizes."""
    rng, fine = np.random.default_rng(0), np.full((4 * side, 4 * side), 60, np.uint8)
    for centre in (complex(x, y) for y in range(12, side, 24) for x in range(12, side, 24)):
        count = rng.integers(3, 5)
        corners = 4 * (
            centre + rng.uniform(6, 12) * np.exp(2j * np.pi * (rng.random() + np.arange(count) / count))
        )
        cv2.fillPoly(fine, [np.int32(np.c_[corners.real, corners.imag])], 200)
    return fine.reshape(1, side, 4, side, 4).mean((2, 4), np.float32)


def projected(side: int = 128, snr: float = 28) -> Problem:
    """The phantom of Shepp and Logan, from as many angles as it has columns."""
    clean, angles = (
        255 * transform.resize(data.shepp_logan_phantom(), (side, side)),
        np.arange(side) * 180 / side,
    )
    sums = transform.radon(clean, angles).T[None]
    return Problem(
        "reconstruct",
        _white(sums, np.sqrt(np.mean(sums**2)) / 10 ** (snr / 20)),
        clean[None],
        {"angles": angles},
    )
