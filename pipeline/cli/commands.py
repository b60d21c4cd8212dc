"""The command line. A command imports what it needs as it runs, so that `--help` is quick."""

import atexit
import gc
import json
import os
import signal
import sys
import threading
from collections import defaultdict
from fractions import Fraction
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NoReturn

import typer
from typer import Argument, Option

from clearstack import __version__
from clearstack.cli.flags import (
    Bits,
    ChromaStrength,
    Codec,
    Crf,
    ErrorMap,
    Format,
    Fps,
    Json,
    Kind,
    Mask,
    Memory,
    Model,
    Overwrite,
    Preset,
    Quiet,
    Region,
    Repair,
    Report,
    Scheduler,
    Scratch,
    Series,
    Sigma,
    Source,
    Steps,
    Strength,
    Target,
    Workers,
)
from clearstack.runtime.progress import Progress, format_duration, printable
from clearstack.settings.failures import EXPECTED, JobFileError, explain
from clearstack.settings.verbs import (
    METHOD_NAMES,
    Resources,
    Settings,
    checked_spacing,
    parse_rate,
    parse_size,
)

if TYPE_CHECKING:
    from clearstack.runtime.files.inputs import Summary

FAILED, MISUSED, PARTLY_FAILED, INTERRUPTED = 1, 2, 3, 130
_OF_A_JOB = "source", "target", "kind", "overwrite", "mask", "series", "error_map", "report"

app = typer.Typer(
    help="Restore videos, bursts and volumes of any size, with no noise level to guess.",
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


# Typer's own help flag would import a validator on the way to a command's help, and double its time.
@app.callback(invoke_without_command=True, add_help_option=False)
def _root(
    context: typer.Context,
    version: Annotated[bool, Option("--version", help="Print the version.")] = False,
    show_help: Annotated[bool, Option("--help", "-h", help="Show this message and exit.")] = False,
) -> None:
    if version or show_help or not context.invoked_subcommand:
        print(f"clearstack {__version__}" if version else context.get_help())
        raise typer.Exit


def _methods(verb: str, purpose: str = "By default the first.") -> Any:
    return Option(metavar="|".join(METHOD_NAMES[verb]), help=purpose)


@app.command()
def denoise(
    source: Source,
    target: Target,
    preset: Preset = "balanced",
    sigma: Sigma = None,
    strength: Strength = 1.0,
    chroma_strength: ChromaStrength = None,
    noise_model: Model = None,
    repair: Repair = "auto",
    mask: Mask = None,
    method: Annotated[str | None, _methods("denoise", "A published method in place of the preset.")] = None,
    matcher: Annotated[str, Option(metavar="rood|scobep", help="Of the method completion.")] = "rood",
    error_map: ErrorMap = None,
    deflicker: Annotated[bool, Option("--deflicker", help="Even out the light from frame to frame.")] = False,
    kind: Kind = None,
    series: Series = None,
    spacing: Steps = None,
    bits: Bits = None,
    form: Format = None,
    codec: Codec = None,
    crf: Crf = None,
    fps: Fps = None,
    region: Region = None,
    report: Report = None,
    workers: Workers = None,
    memory: Memory = None,
    scheduler: Scheduler = None,
    scratch: Scratch = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
    quiet: Quiet = False,
) -> None:
    """Remove the noise. After an interruption, the same command goes on."""
    _restore("denoise", **locals())


@app.command()
def deblur(
    source: Source,
    target: Target,
    psf: Annotated[
        list[str],
        Option(
            "--psf",
            metavar="SHAPE|FILE",
            help="The blur: gaussian:1.5, box:7, disk:3, motion:9,30 or a file. "
            "With sparse, several make it blind.",
        ),
    ],
    noise: Annotated[
        str, Option(metavar="gaussian|poisson", help="Poisson is for counts of photons.")
    ] = "gaussian",
    sigma: Sigma = None,
    strength: Strength = 1.0,
    noise_model: Model = None,
    mask: Mask = None,
    method: Annotated[str | None, _methods("deblur")] = None,
    examples: Annotated[
        list[Path] | None,
        Option(metavar="PICTURES", help="For sparse: sharp ones of the same kind, or a saved dictionary."),
    ] = None,
    train: Annotated[bool, Option("--train", help="Condense the dictionary by K-SVD.")] = False,
    save_dictionary: Annotated[Path | None, Option(metavar="FILE.npz", help="Save the dictionary.")] = None,
    error_map: ErrorMap = None,
    kind: Kind = None,
    series: Series = None,
    spacing: Steps = None,
    bits: Bits = None,
    form: Format = None,
    codec: Codec = None,
    crf: Crf = None,
    fps: Fps = None,
    region: Region = None,
    report: Report = None,
    workers: Workers = None,
    memory: Memory = None,
    scheduler: Scheduler = None,
    scratch: Scratch = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
    quiet: Quiet = False,
) -> None:
    """Undo a known blur, and remove the noise."""
    _restore("deblur", **locals())


@app.command()
def upscale(
    source: Source,
    target: Target,
    factor: Annotated[int, Option(metavar="2|3|4", help="On the rows and the columns.")],
    psf: Annotated[
        str | None,
        Option(
            "--psf",
            metavar="SHAPE|FILE",
            help="The blur, in the result's pixels. By default a box of the factor.",
        ),
    ] = None,
    sigma: Sigma = None,
    strength: Strength = 1.0,
    noise_model: Model = None,
    mask: Mask = None,
    method: Annotated[str | None, _methods("upscale")] = None,
    kind: Kind = None,
    series: Series = None,
    spacing: Steps = None,
    bits: Bits = None,
    form: Format = None,
    codec: Codec = None,
    crf: Crf = None,
    fps: Fps = None,
    region: Region = None,
    report: Report = None,
    workers: Workers = None,
    memory: Memory = None,
    scheduler: Scheduler = None,
    scratch: Scratch = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
    quiet: Quiet = False,
) -> None:
    """Super-resolve, with the detail that neighbouring frames hold."""
    _restore("upscale", **locals())


@app.command()
def reconstruct(
    source: Source,
    target: Target,
    angles: Annotated[
        str, Option(metavar="FROM:TO[:COUNT]|FILE", help="Of the projections, in degrees. TO is left out.")
    ] = "0:180",
    center: Annotated[
        float | None, Option(metavar="COLUMN", help="Of the axis of rotation. By default the middle one.")
    ] = None,
    method: Annotated[str | None, _methods("reconstruct")] = None,
    sigma: Sigma = None,
    strength: Strength = 1.0,
    kind: Kind = None,
    series: Series = None,
    spacing: Steps = None,
    bits: Annotated[
        int | None, Option(metavar="32", help="Give float32 also from float64. Slices are always floats.")
    ] = None,
    form: Format = None,
    region: Region = None,
    report: Report = None,
    workers: Workers = None,
    memory: Memory = None,
    scheduler: Scheduler = None,
    scratch: Scratch = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
    quiet: Quiet = False,
) -> None:
    """Make a volume from parallel-beam sinograms, slice by slice."""
    _restore("reconstruct", **locals())


@app.command()
def fuse(
    sources: Annotated[
        list[Path],
        Argument(metavar="IN...", help="Pictures, RAW files, a folder, a pattern, a short video or a zarr."),
    ],
    target: Annotated[Path, Argument(metavar="OUT", help="A .tif, .png, .jpg, .npy or .zarr.")],
    reference: Annotated[
        int | None,
        Option(
            metavar="N", help="The shot that sets the view and the light, from 0. By default the sharpest."
        ),
    ] = None,
    bits: Bits = None,
    preset: Preset = "balanced",
    strength: Strength = 1.0,
    repair: Repair = "auto",
    region: Region = None,
    report: Report = None,
    workers: Workers = None,
    memory: Memory = None,
    scheduler: Scheduler = None,
    scratch: Scratch = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
    quiet: Quiet = False,
) -> None:
    """Fuse a hand-held burst into one clean picture."""
    _restore("fuse", **locals(), source=sources[0])


def _restore(verb: str, **options: Any) -> None:
    """From the options of a command, by their names. One that it lacks is None."""
    given: Any = defaultdict(lambda: None, options)
    resources = Resources(given["workers"], _bytes(given["memory"]), given["scheduler"], given["scratch"])
    progress, rate, steps = Progress(options["quiet"]), _rate(given["fps"]), _spacing(given["spacing"])
    settings = Settings.from_options(verb, options)
    from clearstack.runtime.files import runs
    from clearstack.runtime.files.inputs import Job
    from clearstack.storage.model.choices import Encoding
    from clearstack.storage.model.regions import parse_region

    job = Job(
        **{name: given[name] for name in _OF_A_JOB},
        encoding=Encoding(given["codec"], given["crf"], rate, given["form"]),
        spacing=steps,
        shots=given["sources"] or (),
        region=None if given["region"] is None else parse_region(given["region"]),
    )
    summary = runs.restore(job, settings, resources, progress)
    if job.report:
        from clearstack.report.page import write_report

        write_report(job, summary, [settings], progress)
    _announce(summary, options["as_json"], options["quiet"])


@app.command()
def convert(
    source: Source,
    target: Target,
    kind: Kind = None,
    series: Series = None,
    spacing: Steps = None,
    form: Format = None,
    codec: Codec = None,
    crf: Crf = None,
    fps: Fps = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
    quiet: Quiet = False,
) -> None:
    """Copy the frames into another format."""
    from clearstack.runtime.files import copying
    from clearstack.runtime.files.inputs import Job
    from clearstack.storage.model.choices import Encoding

    encoding = Encoding(codec, crf, _rate(fps), form)
    job = Job(source, target, kind, overwrite, encoding, series=series, spacing=_spacing(spacing))
    _announce(copying.convert(job, Progress(quiet)), as_json, quiet)


@app.command()
def inspect(
    source: Source,
    save_noise: Annotated[
        Path | None, Option(metavar="FILE", help="Write the noise model, for denoise --noise-model.")
    ] = None,
    kind: Kind = None,
    series: Series = None,
    spacing: Steps = None,
    workers: Workers = None,
    memory: Memory = None,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace the noise model if it exists.")] = False,
    as_json: Json = False,
) -> None:
    """Show what an input is, its noise, and what denoising would cost."""
    resources = Resources(workers, _bytes(memory))
    from clearstack.cli import inspection
    from clearstack.storage.formats.reading import open_clip
    from clearstack.storage.outputs.targets import check_target

    if save_noise:
        check_target(source, save_noise, overwrite)
    facts, noise = inspection.inspect(source, open_clip(source, kind, series, _spacing(spacing)), resources)
    if save_noise:
        noise.save(save_noise)
    print(
        json.dumps(facts, indent=2)
        if as_json
        else "\n".join(map(printable, inspection.describe(facts, noise)))
    )


@app.command()
def run(
    job: Annotated[
        Path, Argument(metavar="JOB.toml", help="The inputs, the steps, the outputs and the cluster.")
    ],
    dry_run: Annotated[bool, Option("--dry-run", help="Only show what would be done, and its cost.")] = False,
    as_json: Json = False,
    quiet: Quiet = False,
) -> None:
    """Run a job file. Again, it does only what is new or changed."""
    from clearstack.jobs import batch

    outcomes = batch.run(job, Progress(quiet), dry_run=dry_run)
    if as_json:
        print(json.dumps(batch.to_document(outcomes), indent=2))
    for outcome in outcomes:
        if outcome["status"] == "failed":
            print(f"clearstack: {printable(batch.describe(outcome))}", file=sys.stderr)
        elif not as_json and not quiet:
            print(printable(batch.describe(outcome)))
    if failures := sum(outcome["status"] == "failed" for outcome in outcomes):
        raise typer.Exit(FAILED if failures == len(outcomes) else PARTLY_FAILED)


@app.command()
def demo(folder: Annotated[Path, Argument(help="Where its files go.")] = Path("clearstack-demo")) -> None:
    """Make a noisy clip, denoise it, and write a report."""
    from clearstack.cli.demo import demo as run_demo

    print("\n".join(map(printable, run_demo(folder, Progress()))))


def _bytes(size: str | None) -> int | None:
    return None if size is None else parse_size(size)


def _spacing(text: str | None) -> tuple[float, float, float] | None:
    return None if text is None else checked_spacing(text.replace("x", ",").split(","))


def _rate(fps: str | None) -> Fraction | None:
    return None if fps is None else parse_rate(fps)


def _announce(summary: "Summary", as_json: bool, quiet: bool) -> None:
    if as_json:
        print(json.dumps(summary.to_document(), indent=2))
    elif not quiet:
        word = "slice" if summary.kind == "volume" else "frame"
        size = f"{summary.frames} {word}{'s' * (summary.frames != 1)} of {summary.width}x{summary.height}"
        pace = f"{format_duration(summary.seconds)} ({summary.frames / summary.seconds:.1f} {word}s/s)"
        noise = f"; sigma {', '.join(f'{sigma:.3g}' for sigma in summary.sigma)}" if summary.sigma else ""
        reused = f"; {summary.tiles_reused} of {summary.tiles} tiles reused" if summary.tiles_reused else ""
        reference = f"; reference {summary.reference}" if summary.reference else ""
        repaired = f"; repaired {', '.join(summary.repairs)}" if summary.repairs else ""
        print(printable(f"wrote {summary.output}: {size} in {pace}{noise}{repaired}{reused}{reference}"))


def _fail(message: str, status: int, *, escaped: bool = False) -> NoReturn:
    print(f"clearstack: {message if escaped else printable(message)}", file=sys.stderr)
    sys.exit(status)


def _repeat_lost_interrupt(lost: "sys.UnraisableHookArgs") -> None:
    """Python drops what is raised in a finalizer, and a signal may land in one."""
    if issubclass(lost.exc_type, KeyboardInterrupt):
        threading.Timer(0.01, os.kill, (os.getpid(), signal.SIGTERM)).start()
    else:
        sys.__unraisablehook__(lost)


def main() -> NoReturn:
    for library in ("OPENBLAS_NUM_THREADS", "OPENCV_FOR_THREADS_NUM"):  # so no idle pool is started
        os.environ.setdefault(library, "1")
    gc.set_threshold(100_000)  # the imports make a million objects and next to no garbage
    atexit.register(gc.freeze)  # nor is it worth half a second to collect them at the end
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    sys.unraisablehook = _repeat_lost_interrupt
    try:
        status = app(prog_name="clearstack", standalone_mode=False)
    except (KeyboardInterrupt, typer.Abort):
        status = INTERRUPTED
    except JobFileError as error:
        _fail("\n".join(map(printable, str(error).splitlines())), MISUSED, escaped=True)
    except EXPECTED as error:
        _fail(explain(error), FAILED)
    except typer.TyperException as error:
        _fail(f"{error.format_message().rstrip('.')} (see --help)", MISUSED)
    if status == INTERRUPTED:
        _fail("interrupted: the same command goes on from the finished tiles", INTERRUPTED)
    sys.exit(status)
