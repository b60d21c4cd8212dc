"""Job files: their keys, which are the declared options, and every mistake in one. See docs/jobs.md."""

import re
import string
import tomllib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial, reduce
from operator import or_
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple, get_origin

import pydantic
from pydantic import AfterValidator, BeforeValidator, Field

from clearstack.recipes.methods import options_of, step_for
from clearstack.settings.failures import JobFileError
from clearstack.settings.options import Option, suggestion
from clearstack.settings.request import READY_STEPS, Request, Step, joined
from clearstack.settings.resources import Resources, Slurm, Tls
from clearstack.settings.verbs import VERBS
from clearstack.storage.formats.patterns import Pattern
from clearstack.storage.model.errors import FileError
from clearstack.storage.places.documents import read_text
from clearstack.storage.places.paths import located

FORMAT = 1
PLACEHOLDERS = ("stem", "name", "parent")
_LEVEL = Annotated[float, Field(le=1e30)]  # TOML has inf and nan, which no key can use
# A comment or a literal string, which stay as they are, or a basic string, which may be a Windows path.
_TOKENS = re.compile(r"""#.*|'[^'\n]*'|"((?:[^"\\\n]|\\"(?!\s*(?:[,\]}#]|$))|\\\\|\\)*)\"""", re.MULTILINE)


class Job(NamedTuple):
    """A checked job file."""

    inputs: list[str]  # patterns
    templates: dict[str, str]  # for the names of the output, the error map and the report
    steps: tuple[Step, ...]
    options: Mapping[str, Any]  # of each request
    resources: Resources
    quiet_seconds: float  # for which an input must have been left alone

    def request(self, source: Path, names: Mapping[str, Path]) -> Request:
        """The request for one input, with the `names` that the templates give for it."""
        steps = *self.steps[:-1], replace(self.steps[-1], error_map=names.get("error_map"))
        return Request.checked({**self.options, **names}, source=source, target=names["output"], steps=steps)


def from_folder(folder: str, text: str) -> str:
    """A path of a job file, with either kind of slash. A Windows drive is left for the error to name."""
    if text.startswith("s3://"):
        return text
    path = Path(text.replace("\\", "/")).expanduser()
    return str(path if re.match(r"[A-Za-z]:/", str(path)) else folder / path)


def placeholders_in(template: str) -> set[str]:
    return {name for _, name, _, _ in string.Formatter().parse(template) if name}


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, str) else value


def _template(text: str) -> str:
    for _, name, form, conversion in string.Formatter().parse(text):
        if name is not None and (name not in PLACEHOLDERS or form or conversion):
            raise ValueError(f"there is no placeholder {{{name}}}: {suggestion(name, PLACEHOLDERS)}")
    return text


def _key(name: str, option: Option) -> Any:
    """The type of an option's key. Its value comes out checked, with paths from the job file's folder."""
    many, path = get_origin(option.written) is list, option.written in (Path, list[Path])

    def as_written(value: Any) -> Any:
        if option.commas and isinstance(value, list):
            return ",".join(map(str, value))
        if option.written is int and isinstance(value, float) and value.is_integer():
            return int(value)
        return str(value) if option.bare and type(value) in (int, float) else value

    def placed(folder: str, text: Any) -> Any:
        if not (path or (option.is_path and option.is_path(text))):
            return text
        if not text.strip():
            raise ValueError("it is empty: give a path")
        return from_folder(folder, text)

    def checked(value: Any, info: pydantic.ValidationInfo) -> Any:
        place = partial(placed, str(info.context))
        try:
            option.checked(name, value := list(map(place, value)) if many else place(value))
        except (FileError, OSError) as error:
            raise ValueError(error) from error
        return value

    written = list[str] if many else str if path else _LEVEL if option.written is float else option.written
    after = AfterValidator(_template if option.output else checked)
    return Annotated[written, BeforeValidator(_listed if many else as_written), after]


def _table(options: Mapping[str, Option], **others: Any) -> Any:
    """A table of the file, with a key for each option. `others` are pydantic's fields."""
    keys = {name: one for name, one in options.items() if one.in_jobs}
    others |= {name: (_key(name, one), ... if one.required else None) for name, one in keys.items()}
    config = pydantic.ConfigDict(extra="forbid", strict=True)
    return pydantic.create_model("table", __config__=config, **others)


_STEPS = {name: _table(options_of(verb), do=(Literal[name], ...)) for name, verb in VERBS.items()}
_STEPS |= {name: _table({}, do=(Literal[name], ...)) for name in READY_STEPS}
_STEP: Any = Annotated[reduce(or_, _STEPS.values()), Field(discriminator="do")]
_TLS, _SLURM = _table(Tls.options()), _table(Slurm.options())
_CLUSTER = _table(Resources.options(), tls=(_TLS, None), slurm=(_SLURM, None))
_FILE = _table(
    Request.options(),
    version=(Literal[1], 1),
    inputs=(Annotated[list[str], BeforeValidator(_listed)], Field(min_length=1)),
    output=(Annotated[str, AfterValidator(_template)], ...),
    quiet_seconds=(_LEVEL, Field(0, ge=0)),
    steps=(list[_STEP], Field(min_length=1)),
    cluster=(_CLUSTER, _CLUSTER()),
)
_TABLES: dict[Any, Any] = {"": _FILE, "cluster": _CLUSTER, "tls": _TLS, "slurm": _SLURM, **_STEPS}


def load_job(path: Path) -> Job:
    """Raises a `JobFileError` that names every mistake."""
    try:
        text = read_text(path).replace("\r\n", "\n").replace("\r", "\n")
        content = tomllib.loads(_TOKENS.sub(_literal_backslashes, text))
    except FileError as error:
        raise JobFileError(error) from error
    except tomllib.TOMLDecodeError as error:
        raise JobFileError(f"{path} is not valid TOML: {error}") from error
    if isinstance(content.get("version"), int) and content["version"] > FORMAT:
        raise JobFileError(f"{path} has version {content['version']}, from a later Clearstack: upgrade")
    try:
        return _assembled(path, _FILE.model_validate(content, context=path.resolve().parent))
    except pydantic.ValidationError as error:
        raise mistakes(path, list(map(_mistake, error.errors()))) from error


def _assembled(path: Path, file: Any) -> Job:
    """Keys that are each right may still conflict with one another."""
    conflicts = []

    def attempt(key: str, make: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return make(*arguments)
        except (FileError, ValueError) as error:
            conflicts.append(f"{key}: {error}")

    resources = attempt("cluster", _resources, file.cluster)
    tables = list(map(dict, file.steps))
    steps = [attempt(f"steps[{n + 1}]", step_at, tables, n) for n in range(len(tables))]
    named = {"output": file.output, "error_map": tables[-1].get("error_map"), "report": file.report}
    masks = [("mask", table.get("mask")) for table in tables]
    for key, text in [*(("inputs", text) for text in file.inputs), *named.items(), *masks]:
        if text:
            attempt(key, _check_unnumbered, from_folder(str(path.resolve().parent), text))
    if conflicts:
        raise mistakes(path, conflicts)
    templates = {key: template for key, template in named.items() if template or key == "output"}
    return Job(
        file.inputs, templates, joined(steps), dict(file) | {"report": None}, resources, file.quiet_seconds
    )


def _check_unnumbered(text: str) -> None:
    """A receipt is the proof of one file or folder."""
    if Pattern.of(located(text)):
        raise ValueError(f"{text} is a pattern of numbers, which a job does not take: name the folder")


def _resources(table: Any) -> Resources:
    tls, slurm = table.tls and Tls.checked(dict(table.tls)), table.slurm and Slurm.checked(dict(table.slurm))
    return Resources.checked(dict(table), tls=tls, slurm=slurm)


def step_at(steps: Sequence[Mapping[str, Any]], number: int) -> Step:
    """One of the steps of a chain, which are given as their keys."""
    name = (given := steps[number]).get("do")
    if name not in _STEPS:
        raise ValueError(f"there is no step {name!r}: {suggestion(name, _STEPS)}")
    known = ["do", *(options_of(VERBS[name]) if name in VERBS else ())]
    if unknown := next((key for key in given if key not in known), None):
        raise ValueError(f"{name} has no option {unknown!r}: {suggestion(unknown, known)}")
    step = READY_STEPS.get(name) or step_for(VERBS[name], given)
    if step.settings.reads_burst and number:
        raise ValueError(f"{name} reads the shots themselves: make it the first step")
    if step.error_map and number < len(steps) - 1:
        raise ValueError("only the last step can write an error map: leave it out")
    return step


def mistakes(path: Path, lines: list[str]) -> JobFileError:
    return JobFileError("\n  ".join([f"{path} has {len(lines)} mistake{'s' * (len(lines) > 1)}:", *lines]))


def _literal_backslashes(token: re.Match[str]) -> str:
    """In "raw\\new" TOML would read a line break. Only a quote or a letter has use for an escape."""
    if token[1] is None:
        return token[0]
    return '"' + re.sub(r'\\(\\|"|u[0-9a-fA-F]{4})?', lambda m: m[0] if m[1] else "\\\\", token[1]) + '"'


def _mistake(error: Any) -> str:
    place, kind, given = error["loc"], error["type"], error["input"]
    names = [*place[:2], *place[3:]] if place[0] == "steps" else place  # pydantic adds the step's verb
    key = "".join(f"[{name + 1}]" if isinstance(name, int) else f".{name}" for name in names)[1:]
    if kind == "extra_forbidden":
        known = _TABLES[place[-2] if len(place) > 1 else ""].model_fields
        homes = [name or "the top of the file" for name, t in _TABLES.items() if place[-1] in t.model_fields]
        hint = f"it belongs to {' or '.join(homes)}" if homes else suggestion(place[-1], known)
        return f"{key}: there is no such key here: {hint}"
    if kind in ("union_tag_invalid", "union_tag_not_found"):
        return f"{key}.do: name the step: {suggestion(given.get('do', ''), _STEPS)}"
    if kind == "missing":
        return f"{key}: it is missing: add it"
    if kind == "value_error":
        return f"{key}: {error['ctx']['error']}"
    return f"{key}: {error['msg'].replace('Input', 'it', 1)}, and is {given!r}"
