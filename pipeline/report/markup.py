"""The pieces of a report's page. Whatever comes from a user or a file passes through `text`."""

import base64
import html
from collections.abc import Iterable, Sequence

import cv2
import numpy as np

from clearstack.report.views import View
from clearstack.runtime.progress import printable
from clearstack.storage.model.layout import Array
from clearstack.tasks.noise.model import ChannelNoise

Levels = tuple[float, float]  # the values that are shown as black and as white
_COLOURS = {"red": (1, 0, 0), "yellow": (1, 1, 0), "cyan": (0, 1, 1), "blue": (0, 0, 1)}


def text(value: object) -> str:
    return html.escape(printable(str(value)))


def section(title: str, *pieces: str) -> str:
    return f"<section><h2>{text(title)}</h2>{''.join(pieces)}</section>" if any(pieces) else ""


def paragraph(content: str) -> str:
    return f"<p>{text(content)}</p>"


def row(figures: Iterable[str]) -> str:
    return f'<div class="row">{"".join(figures)}</div>'


def table(pairs: Iterable[tuple[object, object]]) -> str:
    rows = "".join(f"<tr><th>{text(key)}</th><td>{text(value)}</td></tr>" for key, value in pairs)
    return rows and f"<table>{rows}</table>"


def _figure(content: str, caption: str) -> str:
    return f"<figure>{content}<figcaption>{text(caption)}</figcaption></figure>"


def _image(values: Array, levels: Levels, label: str, aspect: float = 1) -> str:
    shown = np.rint((values - levels[0]) * (255 / (levels[1] - levels[0] or 1))).clip(0, 255).astype(np.uint8)
    content = base64.b64encode(cv2.imencode(".png", shown[..., ::-1])[1].data).decode()
    ratio = min(max(values.shape[1] / values.shape[0] / aspect, 0.25), 16)
    return f'<img alt="{text(label)}" style="aspect-ratio:{ratio:.4f}" src="data:image/png;base64,{content}">'


def plain(view: View, levels: Levels) -> str:
    return _figure(_image(view.after, levels, view.place, view.aspect), view.place)


def slider(view: View, levels: Levels) -> str:
    after, before = (_image(getattr(view, side), levels, side, view.aspect) for side in ("after", "before"))
    handle = '<input type="range" value="50" step="any" aria-label="the border between before and after">'
    return _figure(f'<div class="slider">{after}{before}{handle}</div>', view.place)


def marked(place: str, picture: Array, marks: Array, kinds: Sequence[str], levels: Levels) -> str:
    """`marks` (y, x) count the `kinds` from 1. Each gets a rim, so that a single pixel shows."""
    painted, legend = np.broadcast_to(picture, (*marks.shape, 3)).copy(), []
    for mark, (kind, (name, colour)) in enumerate(zip(kinds, _COLOURS.items(), strict=True), 1):
        own = cv2.dilate((marks == mark).astype(np.uint8), np.ones((3, 3), np.uint8)) > 0
        painted[own] = np.take(levels, colour)
        legend += [f"{name}: {kind}"] * bool(own.any())
    figures = (picture, "unmarked", place), (painted, "marked", "; ".join(legend))
    return row(_figure(_image(values, levels, label), caption) for values, label, caption in figures)


def removed(view: View) -> str:
    removed = view.before - view.after
    size = float(np.sqrt(np.mean(removed**2)))
    image = _image(removed, (-3 * size or -1, 3 * size or 1), "the removed part", view.aspect)
    return _figure(image, f"root mean square {size:.3g}, shown to ±{3 * size:.3g}")


def curve(noise: ChannelNoise, name: str, levels: Levels) -> str:
    intensities = np.linspace(
        *((noise.intensities[0], noise.intensities[-1]) if noise.intensities else levels), 64
    )
    sigmas = noise.sigma_at(intensities)
    return plot(intensities, sigmas, f"{name}sigma against intensity", span=(0, 1.2 * float(sigmas.max())))


def plot(xs: Array, ys: Array, caption: str, mark: float | None = None, span: Levels | None = None) -> str:
    """A curve, with an upright line at the `mark`. By default the `span` of y is the curve's own."""
    low, high = span or (float(ys.min()), float(ys.max()))
    high = high if high > low else low + 1
    *lefts, marked = 50 + 252 * (np.append(xs, mark or 0) - xs[0]) / (xs[-1] - xs[0] or 1)
    tops = 150 - 140 * (ys - low) / (high - low)
    points = " ".join(f"{left:.1f},{top:.1f}" for left, top in zip(lefts, tops, strict=True))
    labels: Sequence[tuple[int, int, str, str]] = (
        (44, 16, "end", f"{high:.3g}"),
        (44, 150, "end", f"{low:.3g}"),
        (50, 168, "start", f"{xs[0]:.5g}"),
        (302, 168, "end", f"{xs[-1]:.5g}"),
    )
    words = "".join(
        f'<text x="{x}" y="{y}" text-anchor="{end}">{label}</text>' for x, y, end, label in labels
    )
    upright = "" if mark is None else f"M{marked:.1f} 10V150"
    drawing = f'<path d="M50 10V150H302{upright}"/><polyline points="{points}"/>{words}'
    return _figure(f'<svg viewBox="0 0 310 175" role="img">{drawing}</svg>', caption)


def spectrum(noise: ChannelNoise, name: str) -> str:
    variances = np.array(noise.spectrum)
    image = _image(np.sqrt(variances)[..., None], (0, max(float(variances.max()) ** 0.5, 2)), "the spectrum")
    caption = (
        f"{name}spectrum, coarse at the top left; variance {variances.min():.2g} to {variances.max():.2g}"
    )
    return _figure(f'<div class="spectrum">{image}</div>', caption)
