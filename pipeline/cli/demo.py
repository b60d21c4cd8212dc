"""A noisy clip with a known truth, denoised as any other would be."""

from collections.abc import Iterator
from fractions import Fraction
from pathlib import Path

import cv2
import numpy as np

from clearstack.jobs.execution import execute
from clearstack.runtime.progress import Progress
from clearstack.settings.request import Request, Step
from clearstack.settings.resources import Resources
from clearstack.settings.verbs import Denoise
from clearstack.storage.formats import reading, writing
from clearstack.storage.formats.video.pixels import BT709, LIMITED_RANGE, pixel_layout
from clearstack.storage.model.choices import Encoding, Provenance
from clearstack.storage.model.clip import Clip, Frame, Playback
from clearstack.storage.model.errors import FileError
from clearstack.storage.model.layout import Array, Planes
from clearstack.storage.outputs.contents import is_litter
from clearstack.storage.outputs.receipts import Maker, Receipt
from clearstack.storage.outputs.targets import Guard
from clearstack.storage.places.paths import is_working_file

_LENGTH, _HEIGHT, _WIDTH = 48, 360, 640
_RATE, _CRF = Fraction(25), 23
_GAMMA = 2.2
_WHITE, _READ_NOISE = 110, 1.5  # in electrons: a small sensor in poor light
_BLOTCH, _BLOTCH_WIDTH = 0.35, 2.0  # of the coarse colour noise: its share of the level, and its pixels
# The matrix of BT.709, to the limited range.
_TO_YUV = np.array([[0.1826, 0.6142, 0.0620], [-0.1006, -0.3386, 0.4392], [0.4392, -0.3989, -0.0403]])
_NAMES = ("noisy.mp4", "clean.mkv", "before-after.png", "report.html")


def demo(folder: Path, progress: Progress) -> list[str]:
    """Returns the lines to show."""
    noisy, clean, picture, report = files = [folder / name for name in _NAMES]
    guard = _guard_of(folder, files)
    progress.say(f"making {noisy}")
    playback = Playback("yuv420p", 1 / _RATE, _RATE, None, LIMITED_RANGE, BT709, BT709, BT709)
    layout = pixel_layout(playback.pixel_format, _LENGTH, _HEIGHT, _WIDTH)
    clip = Clip(layout, _noisy_frames, playback=playback)
    with guard.writing(noisy) as staged:
        writing.choose_writer(clip, noisy, Encoding("h264", _CRF), Provenance("made", {})).write(clip, staged)
    steps = (Step(settings=Denoise()),)
    request = Request(source=noisy, target=clean, steps=steps, report=report)
    execute(request, Resources(), Progress(progress.quiet), guard)
    halves, lines = [], []
    for label, path in (("before", noisy), ("after", clean)):
        errors = []
        for number, (frame, truth) in enumerate(
            zip(reading.as_shown(reading.open_clip(path)).frames(), _scene(), strict=True)
        ):
            shown = np.dstack(frame.planes)
            errors.append(np.mean(np.square(shown - truth)))
            if number == _LENGTH // 2:
                half = np.ascontiguousarray(shown[..., ::-1])
        psnr = 10 * np.log10(255**2 / np.mean(errors))
        cv2.rectangle(half, (0, 0), (200, 32), (0, 0, 0), cv2.FILLED)
        caption = f"{label}: {psnr:.1f} dB"
        cv2.putText(half, caption, (8, 23), cv2.FONT_HERSHEY_SIMPLEX, 0.7, (255, 255, 255), 1, cv2.LINE_AA)
        halves.append(half)
        lines.append(f"{label + ':':9}{path}  (PSNR {psnr:.2f} dB)")
    with guard.writing(picture) as staged:
        staged.write_bytes(cv2.imencode(".png", np.hstack(halves))[1].data)
    return [*lines, f"{'picture:':9}{picture}", f"{'report:':9}{report}"]


def _guard_of(folder: Path, files: list[Path]) -> Guard:
    """As a job does, the demo replaces only what its receipts prove that it made."""
    maker = Maker(folder, folder, "demo")
    for path in folder.iterdir() if folder.exists() else ():
        if is_working_file(path) or is_litter(path.name):
            continue
        if path not in files or Receipt(path).objection(maker):
            raise FileError(
                f"{folder} holds other files than this demo's, as {path.name}: delete it, or name another"
            )
    folder.mkdir(parents=True, exist_ok=True)
    return Guard(maker=maker)


def _noisy_frames() -> Iterator[Frame]:
    rng = np.random.default_rng(1)
    for number, truth in enumerate(_scene()):
        yield Frame(_as_yuv420(_filmed(truth, rng)), number)


def _filmed(truth: Array, rng: np.random.Generator) -> Array:
    """With a sensor's shot and read noise, which arise in linear light."""
    electrons = _WHITE * (truth / 255) ** _GAMMA
    speckle = _demosaiced(rng.standard_normal((_HEIGHT, _WIDTH), np.float32))
    blotches = cv2.GaussianBlur(rng.standard_normal(truth.shape, np.float32), (0, 0), _BLOTCH_WIDTH)
    blotches -= blotches.mean(axis=2, keepdims=True)
    electrons += np.sqrt(electrons + _READ_NOISE**2) * (speckle + _BLOTCH * blotches / blotches.std())
    return np.asarray(255 * (electrons / _WHITE).clip(0, 1) ** (1 / _GAMMA))


def _demosaiced(mosaic: Array) -> Array:
    """Each colour of a Bayer pattern, interpolated between its own sites."""
    sites = np.tile([[0, 1], [1, 2]], (_HEIGHT // 2, _WIDTH // 2))
    square, cross = np.outer([1, 2, 1], [1, 2, 1]) / 4, np.array([[0, 1, 0], [1, 4, 1], [0, 1, 0]]) / 4
    kernels = square, cross, square
    return np.dstack([cv2.filter2D(mosaic * (sites == c), -1, kernel) for c, kernel in enumerate(kernels)])


def _as_yuv420(rgb: Array) -> Planes:
    luma, *chroma = np.moveaxis(rgb @ _TO_YUV.T + (16, 128, 128), 2, 0)
    halved = (plane.reshape(_HEIGHT // 2, 2, _WIDTH // 2, 2).mean(axis=(1, 3)) for plane in chroma)
    return [np.rint(plane).astype(np.uint8) for plane in (luma, *halved)]


def _scene() -> Iterator[Array]:
    """A pan over a skyline, past which a balloon drifts."""
    skyline = _skyline(_WIDTH + 3 * _LENGTH)
    for t in range(_LENGTH):
        frame = skyline[:, 3 * t : 3 * t + _WIDTH].copy()
        x, y = 180 + 5 * t, 110 - t // 2
        for radius, colour in ((34, (200, 80, 70)), (22, (225, 200, 130)), (9, (200, 80, 70))):
            cv2.ellipse(frame, (x, y), (radius, 40), 0, 0, 360, colour, cv2.FILLED, cv2.LINE_AA)
        cv2.rectangle(frame, (x - 6, y + 48), (x + 6, y + 56), (90, 65, 45), cv2.FILLED)
        yield cv2.GaussianBlur(frame.astype(np.float32), (0, 0), 0.6)


def _skyline(width: int) -> Array:
    rng = np.random.default_rng(0)
    clouds = cv2.resize(rng.normal(0, 9, (9, 8)), (width, _HEIGHT), interpolation=cv2.INTER_CUBIC)
    sky = np.linspace((80, 115, 175), (215, 185, 160), _HEIGHT)[:, None]
    picture = (sky + clouds[..., None]).astype(np.uint8)
    for roof, shade in ((150, 125), (215, 75)):
        for left in range(-20, width, 62):
            top, wall = roof + int(rng.integers(0, 70)), shade + rng.integers(-12, 13, 3)
            picture[top:, max(left, 0) : left + 54] = wall
            for y in range(top + 7, _HEIGHT - 4, 11):
                for x in range(max(left, 0) + 5, left + 48, 9):
                    picture[y : y + 6, x : x + 5] = (215, 195, 140) if rng.random() < 0.3 else wall - 22
    picture[-44:] = (50, 54, 62)
    text = "Clearstack: no sigma to guess, no length too long, no work lost"
    cv2.putText(
        picture, text, (90, _HEIGHT - 17), cv2.FONT_HERSHEY_SIMPLEX, 0.55, (130, 134, 140), 1, cv2.LINE_AA
    )
    return picture
