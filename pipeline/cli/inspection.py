"""What an input is, its noise, and the plan and cost of denoising it."""

from contextlib import nullcontext
from pathlib import Path
from typing import Any

from clearstack.recipes.denoise import Denoising
from clearstack.recipes.filtering.presets import PRESETS
from clearstack.runtime.files.costs import Cost, cost_of
from clearstack.settings import noise_model
from clearstack.settings.noise_model import NoiseModel
from clearstack.settings.request import Reading
from clearstack.settings.resources import Resources
from clearstack.settings.verbs import Denoise
from clearstack.storage.formats.reading import open_clip
from clearstack.storage.model.geometry import SYMBOLS
from clearstack.storage.outputs.protection import Protected
from clearstack.storage.outputs.targets import Guard
from clearstack.storage.store.fetched import Copies
from clearstack.survey.clips import clip_flaws, clip_noise
from clearstack.survey.flaws.sighting import advice


def inspect(
    asked: Reading, resources: Resources, save_noise: Path | None, overwrite: bool
) -> tuple[dict[str, Any], NoiseModel]:
    """Measure an input. Returns what `--json` prints, and the noise."""
    with Copies.temporary() as copies:
        clip = open_clip(
            asked.source, asked.kind, asked.series, asked.spacing, copies=copies, conceal=asked.conceals
        )
        guard = Guard(Protected([asked.source, *clip.files]), overwrite)
        with guard.writing(save_noise) if save_noise else nullcontext() as staged:
            noise = clip_noise(clip)
            if staged:
                noise.save(staged)
        seen = clip_flaws(clip, noise)
    layout, playback, interval = clip.layout, clip.playback, clip.geometry.interval
    recipes = {name: Denoising(layout, Denoise(preset=name)) for name in PRESETS}
    costs = {name: cost_of(recipe, clip, None, resources) for name, recipe in recipes.items()}
    facts = {
        "path": str(asked.source),
        "kind": layout.kind,
        "axes": layout.axes.replace("_", ""),
        "shape": layout.shape(layout.axes.replace("_", "")),
        "spacing": layout.spacing,
        "unit": clip.geometry.unit,
        "frames": layout.length,
        "height": layout.height,
        "width": layout.width,
        "channels": layout.channels,
        "colour": layout.colour,
        "dtype": layout.dtype,
        "interlaced": layout.interlaced,
        "pixel_format": playback.pixel_format if playback else None,
        "rate": float(playback.rate) if playback else 1 / interval if interval else None,
        "streams": list(clip.streams),
        "sigma": [channel.sigma for channel in noise.channels],
        "noise": noise_model.to_document(noise),
        "seen": seen,
        "notes": [*clip.notes, *[advice(seen)] * bool(seen), *clip.warnings],
        "warnings": list(clip.warnings),
        "made_by": clip.record or None,
        "plans": {name: cost._asdict() for name, cost in costs.items()},
    }
    return facts, noise


def describe(facts: dict[str, Any], noise: NoiseModel) -> list[str]:
    pixels = facts["pixel_format"] or f"{facts['colour']}, {facts['channels']} x {facts['dtype']}"
    pixels += ", interlaced" * facts["interlaced"]
    rate = f", {facts['rate']:.5g} a second" if facts["rate"] else ""
    axes = ", ".join(f"{axis} {side}" for axis, side in zip(facts["axes"], facts["shape"], strict=True))
    steps = " x ".join(f"{step:.6g}" for step in facts["spacing"] or ())
    steps += f" {SYMBOLS.get(facts['unit'], 'units')} (z, y, x)"
    rows = [
        (facts["kind"], f"{facts['width']}x{facts['height']}, {pixels}"),
        ("frames", f"{facts['frames']}{rate}") if facts["kind"] != "volume" else ("axes", axes),
        *([("spacing", steps)] if facts["spacing"] else []),
        *(("stream", stream) for stream in facts["streams"]),
        *(("noise", line) for line in noise_model.describe(noise)),
        *(("warning" if note in facts["warnings"] else "note", note) for note in facts["notes"]),
    ]
    rows += [(name, str(Cost(**plan))) for name, plan in facts["plans"].items()]
    return [facts["path"], *(f"  {label:9}{text}" for label, text in rows)]
