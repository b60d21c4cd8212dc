"""Job files: what they may say, and every mistake in one, before any work. docs/jobs.md defines them."""

import difflib
import re
import string
import tomllib
from pathlib import Path
from typing import Annotated, Any, Literal, get_args

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    ValidationInfo,
)

from clearstack.settings.failures import JobFileError
from clearstack.settings.verbs import (
    METHOD_NAMES,
    DepthBits,
    PresetName,
    checked_repairs,
    checked_spacing,
    parse_rate,
    parse_size,
)
from clearstack.storage.model.errors import FileError
from clearstack.storage.model.regions import parse_region
from clearstack.storage.places.documents import read_text

FORMAT = 1
PLACEHOLDERS = ("stem", "name", "parent")
# A comment or a literal string, which stay as they are, or a basic string, which may be a Windows path.
_TOKENS = re.compile(r"""#.*|'[^'\n]*'|"((?:[^"\\\n]|\\"(?!\s*(?:[,\]}#]|$))|\\\\|\\)*)\"""", re.MULTILINE)


def from_folder(folder: str, text: str) -> str:
    """A path of a job file, with either kind of slash. A Windows drive is left for the error to name."""
    if text.startswith("s3://"):
        return text
    path = Path(text.replace("\\", "/")).expanduser()
    return str(path if re.match(r"[A-Za-z]:/", str(path)) else folder / path)


def _place(text: str, info: ValidationInfo) -> str:
    if not text.strip():
        raise ValueError("it is empty: give a path")
    return from_folder(str(info.context), text)


def _existing(path: str) -> str:
    if not Path(path).exists():
        raise ValueError(f"{path} does not exist: check the name")
    return path


def _template(text: str) -> str:
    for _, name, form, conversion in string.Formatter().parse(text):
        if name is not None and (name not in PLACEHOLDERS or form or conversion):
            raise ValueError(f"there is no placeholder {{{name}}}{_suggestion(name, PLACEHOLDERS)}")
    return text


def _blur(text: str, info: ValidationInfo) -> str:
    from clearstack.settings.psf import is_named

    return text if is_named(text) else _existing(_place(text, info))


def _angles(text: str, info: ValidationInfo) -> str:
    from clearstack.settings.angles import is_range

    return text if is_range(text) else _place(text, info)


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, str) else value


def _method_of(verb: str) -> AfterValidator:
    def check(name: str) -> str:
        if name not in METHOD_NAMES[verb]:
            raise ValueError(f"{name!r} is not allowed{_suggestion(name, METHOD_NAMES[verb])}")
        return name

    return AfterValidator(check)


def _region(text: str) -> str:
    parse_region(text)
    return text


def _size(text: str) -> str:
    parse_size(text)
    return text


def _text(value: Any) -> Any:
    return str(value) if type(value) in (int, float) else value


Place = Annotated[str, AfterValidator(_place)]
Existing = Annotated[Place, AfterValidator(_existing)]
Size = Annotated[str, BeforeValidator(_text), AfterValidator(_size)]
Template = Annotated[str, AfterValidator(_template)]
Blur = Annotated[str, AfterValidator(_blur)]
Count = Annotated[int, Field(ge=1)]
Level = Annotated[float, Field(ge=0, le=1e30)]
Strength = Annotated[float, Field(ge=0, le=1000)]
Repairs = Annotated[tuple[str, ...], BeforeValidator(checked_repairs)]
Word = Annotated[str, Field(pattern=r"^[\w.,:@/+-]+$")]  # it goes into a batch script


class _Table(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, frozen=True)


class Deflicker(_Table):
    do: Literal["deflicker"]


class _Noisy(_Table):
    sigma: Level | None = None
    strength: Strength = 1.0
    noise_model: Existing | None = None
    mask: Existing | None = None
    bits: DepthBits | None = None


class Denoise(_Noisy):
    do: Literal["denoise"]
    preset: PresetName = "balanced"
    method: Annotated[str, _method_of("denoise")] | None = None
    matcher: Literal["rood", "scobep"] = "rood"
    deflicker: bool = False
    chroma_strength: Strength | None = None
    repair: Repairs = ("auto",)
    error_map: Template | None = None


class Deblur(_Noisy):
    do: Literal["deblur"]
    psf: Annotated[list[Blur], BeforeValidator(_listed), Field(min_length=1)]
    noise: Literal["gaussian", "poisson"] = "gaussian"
    method: Annotated[str, _method_of("deblur")] | None = None
    examples: Annotated[list[Place], BeforeValidator(_listed)] | None = None
    train: bool = False
    error_map: Template | None = None


class Upscale(_Noisy):
    do: Literal["upscale"]
    factor: Annotated[int, Field(ge=2, le=4)]
    psf: Blur | None = None
    method: Annotated[str, _method_of("upscale")] | None = None


class Reconstruct(_Table):
    do: Literal["reconstruct"]
    angles: Annotated[str, AfterValidator(_angles)] = "0:180"
    center: Level | None = None
    method: Annotated[str, _method_of("reconstruct")] | None = None
    sigma: Level | None = None
    strength: Strength = 1.0
    bits: DepthBits | None = None


class Fuse(_Table):
    do: Literal["fuse"]
    preset: PresetName = "balanced"
    strength: Strength = 1.0
    reference: Annotated[int, Field(ge=0)] | None = None
    bits: DepthBits | None = None
    repair: Repairs = ("auto",)


Step = Deflicker | Denoise | Deblur | Upscale | Reconstruct | Fuse


class Tls(_Table):
    ca: Existing
    cert: Existing
    key: Existing


class Slurm(_Table):
    jobs: Count
    cores: Count = 1
    memory: Size = "4GiB"
    walltime: Annotated[str, Field(pattern=r"^\d+:[0-5]\d:[0-5]\d$")] = "01:00:00"
    queue: Word | None = None
    account: Word | None = None
    host: Word = "127.0.0.1"


class Cluster(_Table):
    workers: Count | None = None
    memory: Size | None = None
    scheduler: str | None = None
    scratch: Place | None = None
    tls: Tls | None = None
    slurm: Slurm | None = None


class JobFile(_Table):
    version: Literal[1] = 1
    inputs: Annotated[list[str], BeforeValidator(_listed), Field(min_length=1)]
    output: Template
    steps: Annotated[list[Annotated[Step, Field(discriminator="do")]], Field(min_length=1)]
    overwrite: bool = False
    report: Template | None = None
    region: Annotated[str, AfterValidator(_region)] | None = None
    kind: Literal["video", "volume", "image"] | None = None
    series: Annotated[str, BeforeValidator(_text)] | None = None
    spacing: Annotated[list[float], AfterValidator(lambda steps: list(checked_spacing(steps)))] | None = None
    format: Literal["dicom", "tiff", "png"] | None = None
    codec: str | None = None
    crf: Level | None = None
    fps: Annotated[str, BeforeValidator(_text), AfterValidator(lambda text: str(parse_rate(text)))] | None = (
        None
    )
    cluster: Cluster = Cluster()


_STEPS = {get_args(step.model_fields["do"].annotation)[0]: step for step in get_args(Step)}
_TABLES: dict[Any, Any] = {"": JobFile, "cluster": Cluster, "tls": Tls, "slurm": Slurm, **_STEPS}


def load_job(path: Path) -> JobFile:
    try:
        content = tomllib.loads(
            _TOKENS.sub(_literal_backslashes, read_text(path).replace("\r\n", "\n").replace("\r", "\n"))
        )
    except FileError as error:
        raise JobFileError(error) from error
    except tomllib.TOMLDecodeError as error:
        raise JobFileError(f"{path} is not valid TOML: {error}") from error
    if isinstance(content.get("version"), int) and content["version"] > FORMAT:
        raise JobFileError(f"{path} has version {content['version']}, from a later Clearstack: upgrade")
    try:
        job = JobFile.model_validate(content, context=path.resolve().parent)
    except ValidationError as error:
        raise mistakes(path, list(map(_mistake, error.errors()))) from error
    if conflicts := _conflicts(job):
        raise mistakes(path, conflicts)
    return job


def mistakes(path: Path, lines: list[str]) -> JobFileError:
    return JobFileError("\n  ".join([f"{path} has {len(lines)} mistake{'s' * (len(lines) > 1)}:", *lines]))


def _literal_backslashes(token: re.Match[str]) -> str:
    """In "raw\\new" TOML would read a line break. Only a quote or a letter has use for an escape."""
    if token[1] is None:
        return token[0]
    return '"' + re.sub(r'\\(\\|"|u[0-9a-fA-F]{4})?', lambda m: m[0] if m[1] else "\\\\", token[1]) + '"'


def _mistake(error: Any) -> str:
    place, kind, given = error["loc"], error["type"], error["input"]
    key = "".join(
        f"[{p + 1}]" if isinstance(p, int) else f".{p}"
        for n, p in enumerate(place)
        if n != 2 or place[0] != "steps"
    )[1:]
    if kind == "extra_forbidden":
        known = _TABLES[place[-2] if len(place) > 1 else ""].model_fields
        homes = [
            name or "the top of the file"
            for name, table in _TABLES.items()
            if place[-1] in table.model_fields
        ]
        hint = f": it belongs to {' or '.join(homes)}" if homes else _suggestion(place[-1], known)
        return f"{key}: there is no such key here{hint}"
    if kind in ("union_tag_invalid", "union_tag_not_found"):
        return f"{key}.do: name the step{_suggestion(given.get('do', ''), _STEPS)}"
    if kind == "literal_error":
        allowed = re.findall(r"\w+", error["ctx"]["expected"].replace(" or ", " "))
        return f"{key}: {given!r} is not allowed{_suggestion(given, allowed)}"
    if kind == "missing":
        return f"{key}: it is missing: add it"
    if kind == "value_error":
        return f"{key}: {error['ctx']['error']}"
    return f"{key}: {error['msg'].replace('Input', 'it', 1)}, and is {given!r}"


def _suggestion(given: Any, known: Any) -> str:
    close = difflib.get_close_matches(str(given).lower().strip(), list(known), 1)
    return f": did you mean {close[0]}?" if close else f": use one of {', '.join(known)}"


def _conflicts(job: JobFile) -> list[str]:
    cluster, lines = job.cluster, []
    if len(chosen := [key for key in ("workers", "scheduler", "slurm") if getattr(cluster, key)]) > 1:
        lines.append(f"cluster: {' and '.join(chosen)} each say where to run: keep one")
    if cluster.tls and not (cluster.scheduler or cluster.slurm):
        lines.append("cluster.tls: it is for a scheduler or for SLURM: add one, or leave it out")
    for number, step in enumerate(job.steps, 1):
        if isinstance(step, Fuse) and number > 1:
            lines.append(f"steps[{number}].do: fuse reads the shots themselves: make it the first step")
        if getattr(step, "error_map", None) and (
            number < len(job.steps) or getattr(step, "method", None) != "cawf"
        ):
            lines.append(
                f"steps[{number}].error_map: it is for a last step with the method cawf: leave it out"
            )
        if isinstance(step, _Noisy) and step.sigma is not None and step.noise_model:
            lines.append(f"steps[{number}]: sigma and noise_model each describe the noise: keep one")
    return lines
