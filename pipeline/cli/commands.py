"""The commands. Each imports what it needs as it runs, so that `--help` is quick."""

import json
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from clearstack.cli.flags import PRINTING, Shots, Source, Target, with_flags
from clearstack.recipes.methods import options_of, step_for
from clearstack.runtime.progress import Progress, printable
from clearstack.settings.request import Reading, Request
from clearstack.settings.resources import Resources
from clearstack.settings.verbs import VERBS, Settings
from clearstack.settings.version import __version__
from clearstack.storage.places.paths import PIPE, located

FAILED, MISUSED, PARTLY_FAILED, INTERRUPTED = 1, 2, 3, 130
_SHARED = Request.options() | Resources.options() | PRINTING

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


def _execute(
    sources: list[Path], target: Path, verb: type[Settings] | None, given: Mapping[str, Any]
) -> None:
    """What every command does that writes a clip. `given` has the values of its flags."""
    progress, resources = Progress(given["quiet"]), Resources.checked(given)
    steps, (source, *more) = (step_for(verb, given),) if verb else (), map(located, sources)
    request = Request.checked(
        given, source=source, more_shots=tuple(more), target=located(target), steps=steps
    )
    from clearstack.jobs.execution import execute

    try:
        summary = execute(request, resources, progress)
    except KeyboardInterrupt:
        if not request.piped:
            raise
        print("clearstack: interrupted: a run on a pipe cannot go on, and starts over", file=sys.stderr)
        sys.exit(INTERRUPTED)
    if given["json"] or not given["quiet"]:
        told = json.dumps(summary.to_document(), indent=2) if given["json"] else printable(str(summary))
        print(told, file=sys.stderr if request.target == PIPE else sys.stdout)


def _add_command(verb: type[Settings]) -> None:
    def of_clip(source: Source, target: Target, **given: Any) -> None:
        _execute([source], target, verb, given)

    def of_burst(sources: Shots, target: Target, **given: Any) -> None:
        _execute(sources, target, verb, given)

    flags = options_of(verb) | {name: option for name, option in _SHARED.items() if name not in verb.lacks}
    command = with_flags(flags)(of_burst if verb.reads_burst else of_clip)
    app.command(verb.verb, help=verb.__doc__)(command)


for _verb in VERBS.values():
    _add_command(_verb)


@app.command()
@with_flags(_SHARED, [*Reading.options(), "format", "codec", "crf", "fps", "overwrite", "scratch", *PRINTING])
def convert(source: Source, target: Target, **given: Any) -> None:
    """Copy the frames into another format."""
    _execute([source], target, None, given)


@app.command()
@with_flags(_SHARED, [*Reading.options(), "workers", "memory", "json"])
def inspect(
    source: Source,
    save_noise: Annotated[
        Path | None, Option(metavar="FILE", help="Write the noise model, for denoise --noise-model.")
    ] = None,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace the noise model if it exists.")] = False,
    **given: Any,
) -> None:
    """Show what an input is, its noise, and what denoising would cost."""
    resources, asked = Resources.checked(given), Reading.checked(given, source=located(source))
    if asked.source == PIPE:
        raise ValueError("inspect looks at several places of a clip, which a pipe cannot give: give a file")
    from clearstack.cli import inspection

    facts, noise = inspection.inspect(asked, resources, save_noise, overwrite)
    lines = map(printable, inspection.describe(facts, noise))
    print(json.dumps(facts, indent=2) if given["json"] else "\n".join(lines))


@app.command()
@with_flags(_SHARED, ["dashboard", "log", *PRINTING])
def run(
    job: Annotated[
        Path, Argument(metavar="JOB.toml", help="The inputs, the steps, the outputs and the cluster.")
    ],
    dry_run: Annotated[bool, Option("--dry-run", help="Only show what would be done, and its cost.")] = False,
    **given: Any,
) -> None:
    """Run a job file. Again, it does only what is new or changed."""
    from clearstack.cli.outcomes import Teller
    from clearstack.jobs import batch

    progress = Progress(given["quiet"])
    with Teller(progress, as_json=given["json"]) as teller:
        options = {"dashboard": given["dashboard"], "log": given["log"]}
        teller.outcomes = outcomes = batch.run(job, progress, options, teller.tell, dry_run=dry_run)
    if failures := sum(outcome.status == "failed" for outcome in outcomes):
        tried = sum(outcome.status != "waiting" for outcome in outcomes)
        raise typer.Exit(FAILED if failures == tried else PARTLY_FAILED)


@app.command()
def demo(folder: Annotated[Path, Argument(help="Where its files go.")] = Path("clearstack-demo")) -> None:
    """Make a noisy clip, denoise it, and write a report."""
    from clearstack.cli.demo import demo as run_demo

    print("\n".join(map(printable, run_demo(folder, Progress()))))
