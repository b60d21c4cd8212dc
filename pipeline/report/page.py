"""What a report says, and in which order."""

import secrets
import time
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from string import Template
from typing import Any

import numpy as np

from clearstack.report import markup, views
from clearstack.report.markup import Window, paragraph, row, section, table
from clearstack.runtime.files.inputs import Job, Summary
from clearstack.runtime.progress import Progress, format_duration
from clearstack.settings import noise_model
from clearstack.settings.verbs import Settings
from clearstack.storage.formats import reading
from clearstack.storage.model.clip import Clip
from clearstack.storage.model.layout import Layout
from clearstack.storage.places.documents import whole_file

_CHANNELS = 4  # whose noise is drawn


def write_report(job: Job, summary: Summary, steps: Sequence[Settings], progress: Progress) -> None:
    """Once the output is in its place."""
    assert job.report
    seconds = time.monotonic() - progress.started
    source = job.read()
    result = reading.open_clip(
        job.target, None if summary.frames == 1 or summary.kind == "image" else _kind(job, summary)
    )
    shots = list(
        source.names or (f"shot {number}" for number in range(source.layout.length * bool(job.shots)))
    )
    reference = shots.index(summary.reference) if summary.reference else None
    reconstruction = next((step for step in steps if step.verb == "reconstruct"), None)
    gain = views.gain_between(source, result, steps)
    crops = list(views.crops(source, result, reference, reconstruction, gain))
    window, records = _window(result.layout, crops), _records(summary.record)
    left = (
        "the plain back-projection" if reconstruction else "the reference shot" if job.shots else "the input"
    )
    body = [
        table(_facts(job, summary, source, result)),
        section(
            "Before and after",
            paragraph(f"Drag: {left} is on the left. Black is {window[0]:.4g}, and white {window[1]:.4g}."),
            row(markup.slider(view, window) for view in crops),
        ),
        section(
            "The removed part",
            paragraph("Before less after. In denoising, outlines here are detail that was lost."),
            row(map(markup.removed, crops)),
        ),
        section("Through the volume", _sections(None if reconstruction else source, result, window, gain)),
        section("Shots", table((name, _fate(name, summary)) for name in shots * bool(summary.reference))),
        section("The noise of the input", *_noise(noise_model.from_document(records[0]["noise"]), window)),
        section("Time", table(_times(progress.seconds, seconds))),
        *(section(f"Settings: {record['action']}", table(_settings(record))) for record in records),
    ]
    page = Template(Path(__file__).with_name("page.html").read_text("utf-8"))
    title = markup.text(f"Clearstack: {job.target.name}")
    with whole_file(job.report) as file:
        file.write(page.substitute(title=title, body="\n".join(body), nonce=secrets.token_hex(16)).encode())


def _kind(job: Job, summary: Summary) -> str | None:
    """A video file is a video, whatever was written to it."""
    from clearstack.storage.formats.video.encoding import CONTAINERS

    return None if job.target.suffix.lower() in CONTAINERS else summary.kind


def _facts(job: Job, summary: Summary, source: Clip, result: Clip) -> Iterator[tuple[str, object]]:
    for label, path, layout in (("input", job.source, source.layout), ("output", job.target, result.layout)):
        count = f"{layout.length} {layout.frame_word}{'s' * (layout.length > 1)}"
        yield label, f"{path}: {count} of {layout.width}x{layout.height}, {layout.colour}, {layout.dtype}"
    if job.region:
        yield "region", ",".join(f"{span.start or ''}:{span.stop or ''}" for span in job.region)
    yield "tiles", f"{summary.tiles}, of which {summary.tiles_reused} came from an earlier run"
    yield from (("note", note) for note in source.notes)


def _window(layout: Layout, crops: Sequence[views.View]) -> Window:
    if layout.dtype == "uint8":
        return 0, 255
    values = np.concatenate([view.after.ravel() for view in crops])
    inside = values[values != layout.padding]
    low, high = np.quantile(inside if len(inside) else values, [0.005, 0.995])
    return float(low), float(high)


def _sections(source: Clip | None, result: Clip, window: Window, gain: float) -> str:
    if not result.layout.slices:
        return ""
    show = markup.slider if source else markup.plain
    return row(show(view, window) for view in views.sections(source, result, gain))


def _fate(name: str, summary: Summary) -> str:
    if name in summary.left_out:
        return f"left out: {summary.left_out[name]}"
    return "the reference" if name == summary.reference else "fused"


def _records(record: Mapping[str, Any]) -> list[Mapping[str, Any]]:
    """Of the steps, the first first."""
    return [*(_records(record["after"]) if "after" in record else ()), record]


def _noise(model: noise_model.NoiseModel, window: Window) -> Iterator[str]:
    lines = noise_model.describe(model)
    yield from map(paragraph, lines)
    names = [line.partition("sigma")[0] for line in lines[:_CHANNELS]]
    named = list(zip(model.channels, names, strict=False))
    curves, spectra = [markup.curve(*one, window) for one in named], [markup.spectrum(*one) for one in named]
    yield from map(row, (curves, spectra) if len(named) > 1 else (curves + spectra,))


def _times(stages: Mapping[str, float], whole: float) -> Iterator[tuple[str, str]]:
    rest = max(whole - sum(stages.values()), 0)
    return (
        (name, format_duration(seconds))
        for name, seconds in {**stages, "the rest": rest, "all": whole}.items()
    )


def _settings(record: Mapping[str, Any]) -> Iterator[tuple[str, object]]:
    settings = record["settings"]
    for key, value in {**settings, "version": record["version"]}.items():
        if value is not None and value is not False and not (key == "preset" and settings["method"]):
            yield key.replace("_", " "), "given" if isinstance(value, dict) else value
