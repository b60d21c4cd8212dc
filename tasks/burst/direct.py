"""Aligning two pictures by their pixels: to refine a homography, or to find one without features."""

import cv2
import numpy as np

from clearstack.tasks.burst.pictures import Homography, projected, warped
from clearstack.tasks.kernels.jit import Floats
from clearstack.tasks.pixels.resizing import blurred

SIDE = 24  # of a patch
_MOST = 250
_ROUNDS = 6
_BLUR = 1.0


class Template:
    """The best patches of a reference. Each measures a shift, and those that agree give the homography."""

    def __init__(self, picture: Floats) -> None:
        self._shape, smooth = picture.shape, blurred(picture, _BLUR)
        rows, columns = (max((side - 2) // SIDE, 0) for side in picture.shape)
        cells = np.indices((rows, columns))[::-1].reshape(2, -1).T
        if len(cells) > _MOST:  # the most detailed of each neighbourhood, so that they stay spread
            details = np.abs(cv2.Laplacian(smooth, -1))[: rows * SIDE, : columns * SIDE]
            order = np.argsort(-details.reshape(rows, SIDE, columns, SIDE).mean((1, 3)), None, kind="stable")
            hoods = (cells[order] / (len(cells) / _MOST) ** 0.5).astype(int)
            cells = cells[order[np.unique(hoods, axis=0, return_index=True)[1]]]
        self._points = SIDE * cells[:, None, None] + np.indices((SIDE + 2, SIDE + 2))[::-1].transpose(1, 2, 0)
        self._patches = _centred(smooth[self._points[..., 1], self._points[..., 0]])

    def refine(self, shot: Floats, homography: Homography) -> Homography:
        if len(self._points) < 4:
            return homography
        smooth, size = blurred(shot, _BLUR), max(self._shape) / 2
        unit = np.array([[1, 0, -self._shape[1] / 2], [0, 1, -self._shape[0] / 2], [0, 0, size]]) / size
        x, y = projected(unit, self._points.mean((1, 2))).T
        o, i = np.zeros_like(x), np.ones_like(x)
        effects = size * np.array([[x, y, i, o, o, o, -x * x, -x * y], [o, o, o, x, y, i, -x * y, -y * y]])
        for _ in range(_ROUNDS):
            places = projected(homography, self._points).astype(np.float32).reshape(-1, SIDE + 2, 2)
            seen = cv2.remap(smooth, places[..., 0], places[..., 1], cv2.INTER_CUBIC, borderValue=[np.nan])
            tensors, pulls = _shifts(self._patches, _centred(seen.reshape(self._points.shape[:3])))
            step = _agreed_step(effects.transpose(2, 0, 1), tensors, pulls)
            change = np.eye(3) + np.append(step, 0).reshape(3, 3)
            homography = homography @ np.linalg.inv(unit) @ change @ unit
            if size * np.abs(step).max() < 0.01:
                break
        return np.asarray(homography / homography[2, 2])


def _centred(patches: Floats) -> tuple[Floats, Floats]:
    """The values (patch, pixel) and gradients (patch, 2, pixel), less their means, which light changes."""
    across, down = patches[:, 1:-1, 2:] - patches[:, 1:-1, :-2], patches[:, 2:, 1:-1] - patches[:, :-2, 1:-1]
    layers = np.nan_to_num(
        np.stack([patches[:, 1:-1, 1:-1], across / 2, down / 2], 1).reshape(-1, 3, SIDE * SIDE)
    )
    layers = (layers - layers.mean(2, keepdims=True)) * np.isfinite(patches).all((1, 2), keepdims=True)
    return layers[:, 0], layers[:, 1:]


def _shifts(own: tuple[Floats, Floats], other: tuple[Floats, Floats]) -> tuple[Floats, Floats]:
    """Each patch's normal equations, in units of its misfit. Noise cancels in a product of two gradients."""
    (values, slopes), (seen, seen_slopes) = own, other
    gains = np.sqrt((np.square(values).sum(1) + 1e-9) / (np.square(seen).sum(1) + 1e-9))[:, None]
    misfits, seen_slopes = values - gains * seen, gains[..., None] * seen_slopes
    cross = slopes @ seen_slopes.swapaxes(1, 2)
    strengths, axes = np.linalg.eigh((cross + cross.swapaxes(1, 2)).astype(float) / 2)
    real = strengths > 0.12 * np.square(slopes).sum((1, 2))[:, None]  # of the directions with more than noise
    variances = np.square(misfits).mean(1) + 1e-3 * np.square(values).mean(1) + 1e-12
    axes = axes * (real / np.sqrt(variances)[:, None])[:, None]
    pulls = axes @ axes.swapaxes(1, 2) @ ((slopes + seen_slopes) / 2 @ misfits[..., None])
    return axes * strengths[:, None] @ axes.swapaxes(1, 2), pulls[..., 0]


def _agreed_step(effects: Floats, tensors: Floats, pulls: Floats) -> Floats:
    """A patch on another plane, or on something that moves, loses its weight."""
    shifts, step = np.linalg.pinv(tensors, 1e-3, hermitian=True) @ pulls[..., None], np.zeros((8, 1))
    used = tensors.any((1, 2))
    for _ in range(4 * used.any()):
        left = shifts - effects @ step
        strays = (left.swapaxes(1, 2) @ tensors @ left).ravel()
        distrust = 1 + strays / (6 * np.median(strays[used]) + 30)
        weighted = effects.swapaxes(1, 2) @ tensors / distrust[:, None, None] ** 2
        # Where the picture says little, a turn or a tilt of a pixel or more is unlikely.
        prior = 3 * np.square(effects).mean(0).sum(0) * [1, 1, 0.1, 1, 1, 0.1, 10, 10]
        step = np.linalg.solve((weighted @ effects).sum(0) + np.diag(prior), (weighted @ shifts).sum(0))
    return step.ravel()


def shift_between(reference: Floats, shot: Floats) -> Homography:
    """Find the shift of a shot against the reference, by the correlation of their coarse detail."""
    a, b = (np.fft.rfft2(_detail(picture)) for picture in (reference, shot))
    peak = np.unravel_index(np.fft.irfft2(a.conj() * b, reference.shape).argmax(), reference.shape)
    y, x = ((place + side // 2) % side - side // 2 for place, side in zip(peak, reference.shape, strict=True))
    return np.array([[1.0, 0, x], [0, 1, y], [0, 0, 1]])


def likeness(reference: Floats, shot: Floats, homography: Homography) -> float:
    """The correlation of their coarse detail under a homography, or 0 if they hardly overlap."""
    a, b = _detail(reference), warped(_detail(shot), homography)
    both = np.isfinite(b)
    if both.mean() < 0.3:
        return 0.0
    # The tanh keeps lamps from ruling.
    a, b = (np.tanh(own[both] / (2 * np.abs(own[both]).mean() + 1e-12)) for own in (a, b))
    return float(a @ b / np.sqrt((a @ a) * (b @ b) + 1e-12))


def is_blank(picture: Floats) -> bool:
    """Whether it holds no more coarse detail than its noise explains."""
    return bool(_detail(picture).std() <= 0.4 * (picture - blurred(picture, 2)).std())


def _detail(picture: Floats) -> Floats:
    return blurred(picture, 2) - blurred(picture, 8)
