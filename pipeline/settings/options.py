"""How an option is declared: once, as a field of a dataclass, with its name, default, check and help.

The commands' flags, the keys of job files and the functions' documentation are all made from these.
"""

import difflib
from collections.abc import Callable, Iterable, Mapping
from dataclasses import MISSING, dataclass, fields, replace
from os import PathLike
from pathlib import Path
from typing import Any, Self


@dataclass(frozen=True)
class Option:
    """What the `Annotated` type of a field says to users."""

    help: str
    metavar: str = ""  # what stands for the value in the help; by default the choices
    written: Any = str  # its type in a command or a job file. A list is a flag that can be repeated.
    check: Callable[[Any], Any] = lambda given: given  # gives the field's value, or raises a ValueError
    choices: tuple[str, ...] = ()
    default: Any = ...  # as a user would write it, if that is not the field's own
    commas: bool = False  # whether it is text between commas, which a job file can write as a list
    bare: bool = False  # whether it is text that a job file can write as a bare number
    is_path: Callable[[str], bool] | None = None  # for text that names a file only sometimes
    output: bool = False  # whether it names a file to write, which a job file names anew for each input
    in_jobs: bool = True

    @property
    def required(self) -> bool:
        return self.default is ...

    @property
    def shown(self) -> str:
        return self.metavar or "|".join(self.choices)

    def paths_in(self, given: Any) -> list[str]:
        """Those of the values given that name files."""
        values = given if isinstance(given, list | tuple) else [given]
        texts = [str(value) for value in values if isinstance(value, str | PathLike) and value]
        if self.written in (Path, list[Path]):
            return texts
        return list(filter(self.is_path, texts)) if self.is_path else []

    def checked(self, name: str, given: Any) -> Any:
        if self.choices and given not in self.choices:
            raise ValueError(f"there is no {name} {given!r}: {suggestion(given, self.choices)}")
        return self.check(given)


@dataclass(frozen=True, kw_only=True)
class Options:
    """A group of options. `checked` makes one from what a user gave."""

    @classmethod
    def options(cls) -> dict[str, Option]:
        """By name, with their defaults. A class's own come before those that it inherits."""
        options = {}
        for field in sorted(fields(cls), key=lambda field: field.name not in cls.__annotations__):
            for option in getattr(field.type, "__metadata__", ()):
                inherits = option.required and field.default is not MISSING
                options[field.name] = replace(option, default=field.default) if inherits else option
        return options

    @classmethod
    def checked(cls, given: Mapping[str, Any], **others: Any) -> Self:
        """Check this group's options among those `given`, where None is the default. `others` are fields."""
        values = {}
        for name, option in cls.options().items():
            value = given.get(name)
            if option.default is None and (option.choices or option.written is Path):
                value = value or None  # as a script's empty variable gives it
            value = option.default if value is None and not option.required else value
            if value is not None or option.required:
                values[name] = option.checked(name, value)
        return cls(**values | others)


def suggestion(given: object, known: Iterable[str]) -> str:
    close = difflib.get_close_matches(str(given).lower().strip(), known := list(known), 1)
    return f"did you mean {close[0]}?" if close else f"use one of {', '.join(known)}"


def within(
    name: str, allowed: Callable[[Any], bool], advice: str, kind: type = float
) -> Callable[[Any], Any]:
    """A check that converts a value to this `kind`, and refuses it with the `advice` unless it is allowed."""

    def check(given: Any) -> Any:
        if not allowed(float(given) if kind is float else given):
            raise ValueError(f"{name} is {given}: give {advice}")
        return kind(given)

    return check
