"""What a report says, and in which order."""

import itertools
import secrets
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from string import Template
from typing import Any

import numpy as np

from clearstack.recipes.methods import chained
from clearstack.recipes.recipe import Curve, Exhibit, UnlikeRecipe
from clearstack.report import markup, views
from clearstack.report.markup import Levels, paragraph, row, section, table
from clearstack.runtime.files.summary import Summary
from clearstack.runtime.progress import Progress, format_duration
from clearstack.settings import noise_model
from clearstack.settings.request import Request
from clearstack.settings.verbs import FLAWS
from clearstack.storage.formats.reading import open_clip
from clearstack.storage.formats.table import BY_NAME
from clearstack.storage.model.clip import Clip
from clearstack.storage.model.layout import Layout
from clearstack.storage.store.fetched import Copies
from clearstack.survey.flaws.marks import KINDS

_CLOSE_UP = 8  # on each side of a curve's mark
_CHANNELS = 4  # whose noise is drawn


def report_page(request: Request, source: Clip, summary: Summary, progress: Progress, copies: Copies) -> str:
    """The page for a request whose output is in its place. `source` is its open input."""
    seconds = time.monotonic() - progress.started
    told = summary.frames > 1 and summary.kind != "image" and not BY_NAME["video"].names(request.target)
    result = open_clip(request.target, summary.kind if told else None, copies=copies)
    shots = list(source.names or (f"shot {n}" for n in range(source.layout.length * request.reads_burst)))
    reference = shots.index(summary.reference) if summary.reference else None
    recipes = list(chained(source, request.steps))
    unlike = next((recipe for recipe in summary.recipes if isinstance(recipe, UnlikeRecipe)), None)
    gain = views.gain_between(source, result, recipes)
    crops = list(views.crops(source, result, reference, unlike, gain))
    levels, records = _levels(result.layout, crops), _records(summary.record)
    left = unlike.stand_in if unlike else "the reference shot" if request.reads_burst else "the input"
    body = [
        table(_facts(request, summary, source, result)),
        section(
            "Before and after",
            paragraph(f"Drag: {left} is on the left. Black is {levels[0]:.4g}, and white {levels[1]:.4g}."),
            row(markup.slider(view, levels) for view in crops),
        ),
        section(
            "The removed part",
            paragraph("Before less after. In denoising, outlines here are detail that was lost."),
            row(map(markup.removed, crops)),
        ),
        section("Repairs", *_repairs(source, summary, (levels[0] / gain, levels[1] / gain))),
        section("Through the volume", _sections(None if unlike else source, result, levels, gain)),
        *_exhibits(exhibit for recipe in summary.recipes for exhibit in recipe.exhibits()),
        section("Shots", table((name, _fate(name, summary)) for name in shots * bool(summary.reference))),
        section("The noise of the input", *_noise(noise_model.from_document(records[0]["noise"]), levels)),
        section("Time", table(_times(progress.seconds, seconds))),
        *(section(f"Settings: {record['action']}", table(_settings(record))) for record in records),
    ]
    page = Template(Path(__file__).with_name("page.html").read_text("utf-8"))
    title = markup.text(f"Clearstack: {request.target.name}")
    return page.substitute(title=title, body="\n".join(body), nonce=secrets.token_hex(16))


def _facts(request: Request, summary: Summary, source: Clip, result: Clip) -> Iterator[tuple[str, object]]:
    for label, path, layout in (
        ("input", request.source, source.layout),
        ("output", request.target, result.layout),
    ):
        count = f"{layout.length} {layout.frame_word}{'s' * (layout.length > 1)}"
        yield label, f"{path}: {count} of {layout.width}x{layout.height}, {layout.colour}, {layout.dtype}"
    if request.region:
        yield "region", ",".join(f"{span.start or ''}:{span.stop or ''}" for span in request.region)
    if summary.center is not None:
        yield "axis", f"column {summary.center:g}"
    yield from (("repaired", repair) for repair in summary.repairs)
    yield "tiles", f"{summary.tiles}, of which {summary.tiles_reused} came from an earlier run"
    yield from (("warning" if note in summary.warnings else "note", note) for note in summary.notes)


def _levels(layout: Layout, crops: Sequence[views.View]) -> Levels:
    if layout.dtype == "uint8":
        return 0, 255
    values = np.concatenate([view.after.ravel() for view in crops])
    inside = values[values != layout.padding]
    low, high = np.quantile(inside if len(inside) else values, [0.005, 0.995])
    return float(low), float(high)


def _repairs(source: Clip, summary: Summary, levels: Levels) -> Iterator[str]:
    """On the input, so not where an earlier step has changed its size."""
    sizes = (recipe.source.sides for recipe in summary.recipes if set(FLAWS) & set(recipe.settings.repairs))
    if summary.marks and next(sizes)[1:] == source.layout.sides[1:]:
        place, picture, marks = views.repairs(source, summary.marks)
        yield paragraph("The input where most was repaired.")
        yield markup.marked(place, picture, marks, KINDS, levels)


def _sections(source: Clip | None, result: Clip, levels: Levels, gain: float) -> str:
    if not result.layout.slices:
        return ""
    show = markup.slider if source else markup.plain
    return row(show(view, levels) for view in views.sections(source, result, gain))


def _exhibits(exhibits: Iterable[Exhibit]) -> Iterator[str]:
    for title, some in itertools.groupby(exhibits, lambda exhibit: exhibit.title):
        yield section(title, row(figure for exhibit in some for figure in _figures(exhibit)))


def _figures(exhibit: Exhibit) -> Iterator[str]:
    if isinstance(exhibit, Curve):
        near = np.abs(exhibit.xs - exhibit.mark) <= _CLOSE_UP
        yield markup.plot(exhibit.xs, exhibit.ys, exhibit.caption, exhibit.mark)
        yield markup.plot(exhibit.xs[near], exhibit.ys[near], "the same, close up", exhibit.mark)
        return
    after, before = exhibit.after, exhibit.after if exhibit.before is None else exhibit.before
    view = views.View(exhibit.caption, before[..., None], after[..., None], after.shape[1] / after.shape[0])
    low, high = map(float, np.quantile(after, [0.002, 0.998]))
    if exhibit.before is None:
        yield markup.plain(view, (low, high))
    else:
        yield from (markup.slider(view, (low, high)), markup.removed(view))


def _fate(name: str, summary: Summary) -> str:
    if name in summary.left_out:
        return f"left out: {summary.left_out[name]}"
    return "the reference" if name == summary.reference else "fused"


def _records(record: Mapping[str, Any]) -> list[Mapping[str, Any]]:
    """Of the steps, the first first."""
    return [*(_records(record["after"]) if "after" in record else ()), record]


def _noise(model: noise_model.NoiseModel, levels: Levels) -> Iterator[str]:
    lines = noise_model.describe(model)
    yield from map(paragraph, lines)
    names = [line.partition("sigma")[0] for line in lines[:_CHANNELS]]
    named = list(zip(model.channels, names, strict=False))
    curves, spectra = [markup.curve(*one, levels) for one in named], [markup.spectrum(*one) for one in named]
    yield from map(row, (curves, spectra) if len(named) > 1 else (curves + spectra,))


def _times(stages: Mapping[str, float], whole: float) -> Iterator[tuple[str, str]]:
    rest = max(whole - sum(stages.values()), 0)
    times = {**stages, "the rest": rest, "all": whole}
    return ((name, format_duration(seconds)) for name, seconds in times.items())


def _settings(record: Mapping[str, Any]) -> Iterator[tuple[str, object]]:
    settings = record["settings"]
    for key, value in {**settings, "version": record["version"]}.items():
        if value is not None and value is not False and not (key == "preset" and settings["method"]):
            yield key.replace("_", " "), "given" if isinstance(value, dict) else value
