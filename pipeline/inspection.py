"""What an input is, its noise, and the plan and cost of denoising it."""

import itertools
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from clearstack.denoising import Denoising
from clearstack.plan import BASE_BYTES, make_plan
from clearstack.presets import PRESETS
from clearstack.progress import format_duration
from clearstack.settings import Resources, Settings, format_size
from clearstack.storage.clip import Clip, batch_length
from clearstack.storage.formats import open_clip
from clearstack.storage.stack import Stack
from clearstack.survey import measure_noise

_COMPONENTS = {"rgb": ("luma", "red-blue", "green-magenta"), "yuv": ("Y", "Cb", "Cr")}


def inspect(path: Path, kind: str | None, resources: Resources) -> dict[str, Any]:
    clip = open_clip(path, kind)
    layout, playback = clip.layout, clip.playback
    facts: dict[str, Any] = {
        "path": str(path),
        "kind": "video" if "t" in layout.axes else "image",
        "frames": layout.length,
        "height": layout.height,
        "width": layout.width,
        "channels": layout.channels,
        "colour": layout.colour,
        "dtype": layout.dtype,
        "interlaced": layout.interlaced,
        "pixel_format": playback.pixel_format if playback else None,
        "rate": float(playback.rate) if playback else None,
        "streams": list(clip.streams),
        "sigma": _noise(clip),
        "notes": list(clip.notes),
        "plans": {},
    }
    for name, preset in PRESETS.items():
        plan = make_plan(
            Denoising(layout, Settings(name)), resources.budget, clip.stack.read_overhead if clip.stack else 0
        )
        workers = min(plan.concurrency(resources.cores), len(plan))
        facts["plans"][name] = {
            "tiles": len(plan),
            "tile": [min(side, whole.stop) for side, whole in zip(plan.tile, layout.box, strict=True)],
            "workers": workers,
            "memory": BASE_BYTES + workers * plan.task_bytes,
            "scratch": layout.length * layout.bytes_per_frame * (1 if clip.stack else 2),
            "seconds": layout.length
            * layout.height
            * layout.width
            * layout.samples_per_pixel
            / preset.rate
            / workers,
        }
    return facts


def describe(facts: dict[str, Any]) -> list[str]:
    pixels = facts["pixel_format"] or f"{facts['colour']}, {facts['channels']} x {facts['dtype']}"
    rate = f", {facts['rate']:.5g} a second" if facts["rate"] else ""
    names = _COMPONENTS.get(facts["colour"], [f"channel {c}" for c in range(facts["channels"])])
    noise = ", ".join(f"{sigma:.3g} ({name})" for name, sigma in zip(names, facts["sigma"], strict=False))
    rows = [
        (
            facts["kind"],
            f"{facts['width']}x{facts['height']}, {pixels}" + ", interlaced" * facts["interlaced"],
        ),
        ("frames", f"{facts['frames']}{rate}"),
        *(("stream", stream) for stream in facts["streams"]),
        ("sigma", noise),
        *(("note", note) for note in facts["notes"]),
    ]
    for name, plan in facts["plans"].items():
        tiles = f"{plan['tiles']} tiles of {'x'.join(map(str, plan['tile']))}, {plan['workers']} at a time"
        cost = f"{format_size(plan['memory'])} of memory, up to {format_size(plan['scratch'])} of scratch"
        rows.append((name, f"{tiles}; {cost}; roughly {format_duration(plan['seconds'])} of filtering"))
    return [facts["path"], *(f"  {label:9}{text}" for label, text in rows)]


def _noise(clip: Clip) -> list[float]:
    """Over all of a clip that can be read in place, and else over a few frames from its first seconds."""
    stack = clip.stack
    if stack is None:
        count = max(batch_length(clip.layout), 2)
        first = min(max(clip.layout.length - count, 0) // 2, 100)
        frames = list(itertools.islice(clip.frames(), first, first + count)) or [next(clip.frames())]
        planes = [np.stack(plane) for plane in zip(*(frame.planes for frame in frames), strict=True)]
        stack = Stack(replace(clip.layout, length=len(frames)), planes)
    return measure_noise(stack.read, stack.layout, 0, 0, stack.layout.length)
