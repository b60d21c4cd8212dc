"""The record of a run, which its output holds: the settings, and what the surveys found."""

from typing import Any, NamedTuple

import numpy as np

from clearstack.recipes.recipe import IDLE, Findings
from clearstack.runtime.flow.stage import Stage
from clearstack.runtime.progress import Progress
from clearstack.settings.noise_model import to_document
from clearstack.settings.verbs import FLAWS
from clearstack.storage.model.clip import Clip
from clearstack.survey.flaws.amounts import named, of_all
from clearstack.survey.flaws.sighting import advice

_SURVEYS_CONSULTED = 32
_SOON = 500  # frames


class Account(NamedTuple):
    record: dict[str, Any]
    findings: Findings
    shots: list[str]  # the names of a burst's


async def account_of(stage: Stage, frames: range, source: Clip, progress: Progress) -> Account:
    """Of these frames, with the steps before. The notes that the findings call for go to `progress`."""
    before = stage.source if isinstance(stage.source, Stage) else None
    earlier = before and await account_of(before, stage.needs(frames), source, progress)
    findings = await _typical_findings(stage, frames)
    if findings.seen:
        progress.note(advice(findings.seen, stage.recipe.settings.repairs))
    more: dict[str, Any] = {} if findings.center is None else {"center": findings.center}
    if earlier:
        more["after"] = earlier.record
        findings = findings.after(earlier.findings)
    burst = findings.reference is not None
    shots = list(source.names) or [f"shot {number}" for number in range(stage.recipe.source.length * burst)]
    notes = [IDLE.format(findings.noise.sigma)] * (findings.idle and not stage.mask)
    progress.pass_on(notes + (findings.notes(shots) if burst else []))
    record = {**stage.record, "action": stage.recipe.action, "noise": to_document(findings.noise)}
    return Account(record | progress.told | more, findings, shots)


async def _typical_findings(stage: Stage, frames: range) -> Findings:
    """Those of the slab with the median noise."""
    starts = stage.starts_of(frames)
    some = np.unique(np.linspace(0, len(starts) - 1, _SURVEYS_CONSULTED).astype(int))
    noted = [await stage.findings(starts[number]) for number in some]
    noisy = sorted([one for one in noted if one.noise.sigma] or noted, key=lambda one: one.noise.sigma)
    typical = noisy[(len(noisy) - 1) // 2]
    # A repair anywhere is told.
    repairs = typical.repairs or next((one.repairs for one in noted if one.repairs), ())
    marks = [one.marks for one in noted if one.marks]
    # A report decodes a video up to the frame that it shows, so a late one must be much worse.
    worst = max(marks, key=lambda one: one.marked / (1 + one.frame / _SOON), default=None)
    seen = [name for name in FLAWS if any(name in one.seen for one in noted)]
    return typical._replace(
        repairs=[*repairs, *named(of_all([one.amounts for one in noted]))], marks=worst, seen=seen
    )
