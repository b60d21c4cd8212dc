"""Running a job file: each input through the chain of steps, unless its output is up to date."""

import glob
from collections import Counter
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from dataclasses import asdict, replace
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from clearstack.jobs import job_file
from clearstack.jobs.job_file import Deflicker, Denoise, JobFile
from clearstack.recipes.methods import chained
from clearstack.runtime.files import costs, runs
from clearstack.runtime.files.inputs import Job, Summary
from clearstack.runtime.progress import Progress, format_duration
from clearstack.settings.failures import explain
from clearstack.settings.verbs import Resources, Settings, Tls, parse_rate, parse_size
from clearstack.storage.formats import writing
from clearstack.storage.model.choices import Encoding, Provenance
from clearstack.storage.model.clip import Clip
from clearstack.storage.model.errors import DamagedChunkError, FileError
from clearstack.storage.model.regions import parse_region
from clearstack.storage.outputs.receipts import Receipt
from clearstack.storage.outputs.workspace import workspace
from clearstack.storage.places import paths
from clearstack.storage.places.fingerprints import digest, fingerprint
from clearstack.storage.store import sealed

Outcome = dict[str, Any]
STATUSES = ("done", "skipped", "planned", "failed")


class _Stage(NamedTuple):
    settings: Settings
    mask: Path | None = None


def run(path: Path, progress: Progress, *, dry_run: bool = False) -> list[Outcome]:
    described = job_file.load_job(path)
    stages, jobs = _stages(path, described), _jobs(path, described, progress)
    own = described.cluster
    tls = Tls(Path(own.tls.ca), Path(own.tls.cert), Path(own.tls.key)) if own.tls else None
    scratch = Path(own.scratch) if own.scratch else None
    resources = Resources(
        own.workers, parse_size(own.memory) if own.memory else None, own.scheduler, scratch, tls
    )
    with ExitStack() as clusters:

        @cache
        def started() -> Resources:
            """SLURM is asked for nodes only once there is work."""
            if not own.slurm:
                return resources
            from clearstack.runtime.executors.slurm import slurm_cluster

            logs = path.resolve().with_suffix(".logs")
            return replace(resources, scheduler=clusters.enter_context(slurm_cluster(own.slurm, tls, logs)))

        planned = replace(resources, workers=own.slurm.jobs * own.slurm.cores) if own.slurm else resources
        return [
            _attempt(job, stages, (lambda: planned) if dry_run else started, dry_run, progress)
            for job in jobs
        ]


def _stages(path: Path, described: JobFile) -> list[_Stage]:
    """A deflicker before a denoising is part of it, and needs no store between them."""
    stages, steps = [], described.steps
    for number, step in enumerate(steps):
        try:
            if isinstance(step, Deflicker):
                merged = any(isinstance(later, Denoise) for later in steps[number + 1 : number + 2])
                stages += [] if merged else [_Stage(Settings("fast", strength=0, deflicker=True))]
            else:
                settings = Settings.from_options(step.do, dict(step))
                if isinstance(step, Denoise) and number and isinstance(steps[number - 1], Deflicker):
                    settings = replace(settings, deflicker=True)
                mask = getattr(step, "mask", None)
                stages.append(_Stage(settings, Path(mask) if mask else None))
        except (FileError, ValueError) as error:
            raise job_file.mistakes(path, [f"steps[{number + 1}]: {error}"]) from error
    return stages


def _jobs(path: Path, described: JobFile, progress: Progress) -> list[Job]:
    folder, sources = str(path.resolve().parent), dict[Path, None]()
    for pattern in described.inputs:
        found = paths.matching(
            job_file.from_folder(glob.escape(folder), pattern), job_file.from_folder(folder, pattern)
        )
        if not found:
            progress.note(f"note: no input matches {pattern}")
        sources |= dict.fromkeys(found)
    targets = _named(folder, described.output, sources)
    error_map = getattr(described.steps[-1], "error_map", None)
    maps = _named(folder, error_map, sources) if error_map else {}
    reports = _named(folder, described.report, sources) if described.report else {}
    # An output may match the pattern of the inputs.
    made = {
        target for source, target in (*targets.items(), *maps.items(), *reports.items()) if target != source
    }
    targets = {source: target for source, target in targets.items() if source not in made}
    for key, named in (("output", targets), ("error_map", maps), ("report", reports)):
        counts = Counter(named[source] for source in targets if named)
        if clashes := [target for target, count in counts.items() if count > 1]:
            raise job_file.mistakes(
                path, [f"{key}: several inputs would make {clashes[0]}: put {{stem}} or {{parent}} in it"]
            )
    encoding = Encoding(
        described.codec, described.crf, parse_rate(described.fps) if described.fps else None, described.format
    )
    spacing: Any = described.spacing and tuple(described.spacing)
    burst = described.steps[0].do == "fuse"
    return [
        Job(
            source,
            target,
            described.kind,
            described.overwrite,
            encoding,
            None,
            described.series,
            spacing,
            [source] * burst,
            error_map=maps.get(source),
            region=parse_region(described.region) if described.region else None,
            report=reports.get(source),
        )
        for source, target in targets.items()
    ]


def _named(folder: str, template: str, sources: Iterable[Path]) -> dict[Path, Path]:
    template = job_file.from_folder(folder.replace("{", "{{").replace("}", "}}"), template)
    return {source: paths.located(template.format(**paths.name_parts(source))) for source in sources}


def _attempt(
    job: Job, stages: list[_Stage], resources: Callable[[], Resources], dry_run: bool, progress: Progress
) -> Outcome:
    outcome: Outcome = {"input": str(job.source), "output": str(job.target)}
    try:
        if not paths.split_dataset(job.source)[0].exists():
            raise FileError("it does not exist: check the name")
        masks = [fingerprint(stage.mask) for stage in stages if stage.mask]
        recipe = [
            [stage.settings.to_document() for stage in stages],
            asdict(job.encoding),
            job.kind,
            job.series,
            job.spacing,
            *filter(None, (job.error_map, job.region)),
        ]
        receipt = Receipt(job.target, digest([fingerprint(job.source), masks, recipe, bool(job.shots)]))
        written = [
            paths.split_dataset(target)[0] for target in (job.target, job.error_map, job.report) if target
        ]
        if receipt.is_current() and all(file.exists() for file in written):
            return outcome | {"status": "skipped"}
        job = replace(job, overwrite=job.overwrite or receipt.is_ours())
        if dry_run:
            return outcome | {"status": "planned", "steps": _costs(job, stages, resources())}
        progress = Progress(progress.quiet)  # with a clock of its own
        progress.note(f"{job.source}:")
        for file in written:
            file.parent.mkdir(parents=True, exist_ok=True)
        with workspace(job.target, resources().scratch, paths.STEPS) as place:
            clip = job.open()
            with receipt.making():
                summary = _chain(
                    job, clip, stages, place.scratch / receipt.identity / "done", resources(), progress
                )
        if job.report:
            from clearstack.report.page import write_report

            write_report(job, summary, [stage.settings for stage in stages], progress)
        return outcome | {"status": "done"} | summary.to_document()
    except Exception as error:  # whatever one input does, the others have their turn
        return outcome | {"status": "failed", "error": explain(error)}


def _chain(
    job: Job, origin: Clip, stages: list[_Stage], folder: Path, resources: Resources, progress: Progress
) -> Summary:
    """The steps pass stores on, which a resumed run finds again."""
    *earlier, last = stages
    step = replace(job, error_map=None, report=None)
    results = [result for _, result in chained(origin, (stage.settings for stage in stages))]
    if earlier:  # what the last step could not write is refused before the first runs
        writing.choose_writer(results[-1], job.target, job.encoding, Provenance("", {}))
    for number, stage in enumerate(earlier):
        folder.mkdir(parents=True, exist_ok=True)
        if not sealed.is_store(between := folder / f"{number}.zarr"):
            step = replace(step, target=between, encoding=Encoding(), mask=stage.mask, overwrite=True)
            runs.restore(step, stage.settings, replace(resources, scratch=None), progress)
        if stage.settings.verb == "reconstruct":  # its slices are other things than the input's frames
            origin = Clip(origin.layout, origin.frames)
        origin = replace(origin, stored_bits=results[number].stored_bits, gain=results[number].gain)
        step = Job(between, job.target, None, job.overwrite, job.encoding, origin=origin)
    try:
        step = replace(step, mask=last.mask, error_map=job.error_map)
        return runs.restore(step, last.settings, resources, progress)
    except DamagedChunkError:
        paths.remove(folder)
        raise


def _costs(job: Job, stages: list[_Stage], resources: Resources) -> list[dict[str, Any]]:
    clip, steps = job.read(), []
    for stage, (recipe, result) in zip(stages, chained(clip, (one.settings for one in stages)), strict=True):
        target = job.target if stage is stages[-1] else Path("between.zarr")
        encoding = job.encoding if stage is stages[-1] else Encoding()
        writer = writing.choose_writer(result, target, encoding, Provenance("", {}))
        steps.append(costs.cost_of(recipe, clip, writer, resources)._asdict())
        clip = result
    return steps


def to_document(outcomes: list[Outcome]) -> dict[str, Any]:
    return {status: sum(one["status"] == status for one in outcomes) for status in STATUSES} | {
        "inputs": outcomes
    }


def describe(outcome: Outcome) -> str:
    status = outcome["status"]
    if status == "failed":
        return f"{outcome['input']} failed: {outcome['error']}"
    if status == "planned":
        return f"would write {outcome['output']}: " + "; then ".join(
            str(costs.Cost(**step)) for step in outcome["steps"]
        )
    if status == "skipped":
        return f"{outcome['output']} is up to date"
    repaired = f"; repaired {', '.join(outcome['repairs'])}" if outcome.get("repairs") else ""
    return f"wrote {outcome['output']} in {format_duration(outcome['seconds'])}{repaired}"
