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


def removed(view: View) -> str:
    removed = view.before - view.after
    size = float(np.sqrt(np.mean(removed**2)))
    image = _image(removed, (-3 * size or -1, 3 * size or 1), "the removed part")
    return _figure(image, f"root mean square {size:.3g}, shown to ±{3 * size:.3g}")


def curve(noise: ChannelNoise, name: str, levels: Levels) -> str:
    intensities = np.linspace(
        *((noise.intensities[0], noise.intensities[-1]) if noise.intensities else levels), 64
    )
    sigmas = noise.sigma_at(intensities)
    top = 1.2 * float(sigmas.max()) or 1.0
    points = " ".join(f"{50 + 4 * n},{150 - 140 * sigma / top:.1f}" for n, sigma in enumerate(sigmas))
    labels: Sequence[tuple[int, int, str, str]] = (
        (44, 16, "end", f"{top:.3g}"),
        (44, 150, "end", "0"),
        (50, 168, "start", f"{intensities[0]:.4g}"),
        (302, 168, "end", f"{intensities[-1]:.4g}"),
    )
    words = "".join(
        f'<text x="{x}" y="{y}" text-anchor="{end}">{label}</text>' for x, y, end, label in labels
    )
    drawing = f'<path d="M50 10V150H302"/><polyline points="{points}"/>{words}'
    return _figure(f'<svg viewBox="0 0 310 175" role="img">{drawing}</svg>', f"{name}sigma against intensity")


def spectrum(noise: ChannelNoise, name: str) -> str:
    variances = np.array(noise.spectrum)
    image = _image(np.sqrt(variances)[..., None], (0, max(float(variances.max()) ** 0.5, 2)), "the spectrum")
    caption = (
        f"{name}spectrum, coarse at the top left; variance {variances.min():.2g} to {variances.max():.2g}"
    )
    return _figure(f'<div class="spectrum">{image}</div>', caption)
