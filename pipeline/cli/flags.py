"""Turning declared options into the flags of a command."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Annotated, Any

import typer

from clearstack.settings.options import Option
from clearstack.storage.formats.table import WRITTEN
from clearstack.storage.places.paths import located

Command = Callable[..., None]

_READ = (
    "A video, DICOM, NIfTI, NRRD, MetaImage, MRC, TIFF, file.h5:/dataset, .zarr, .npy, picture, folder, "
    "frame_%04d.dpx, or - for Y4M from a pipe."
)
_WRITTEN = f"A folder, frame_%04d.png, - for Y4M into a pipe, or a name that ends in {WRITTEN}."
_SHOTS = "Pictures, RAW files, a folder, a pattern, a short video or a zarr."
Source = Annotated[Path, typer.Argument(metavar="IN", parser=located, help=_READ)]
Shots = Annotated[list[Path], typer.Argument(metavar="IN...", help=_SHOTS)]
Target = Annotated[Path, typer.Argument(metavar="OUT", parser=located, help=_WRITTEN)]
PRINTING = {
    "json": Option("Print the result as JSON.", written=bool, default=False),
    "quiet": Option("Print errors and warnings only.", written=bool, default=False),
}
_SHORT = {"quiet": ["-q"]}


def with_flags(
    options: Mapping[str, Option], names: Iterable[str] | None = None
) -> Callable[[Command], Command]:
    """Give a command a flag for each option, or for those `names`. They reach it through its `**given`."""

    def add(command: Command) -> Command:
        *own, _ = inspect.signature(command).parameters.values()
        parameters = own + [_flag(name, options[name]) for name in names or options]
        vars(command)["__signature__"] = inspect.Signature(parameters)
        command.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        return command

    return add


def _flag(name: str, option: Option) -> inspect.Parameter:
    spellings = f"--{name.replace('_', '-')}", *_SHORT.get(name, ())
    flag = typer.Option(*spellings, metavar=option.shown or None, help=option.help)
    written: Any = option.written if option.default is not None else option.written | None
    default = inspect.Parameter.empty if option.required else option.default
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=Annotated[written, flag]
    )
