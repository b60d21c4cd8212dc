"""The settings of each verb: all that decides the pixels of its result."""

import math
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from pathlib import Path
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal, NamedTuple, Self

from clearstack.settings.options import Option, Options, within

if TYPE_CHECKING:
    from clearstack.settings.dictionary import Dictionary
    from clearstack.settings.noise_model import NoiseModel
    from clearstack.settings.psf import Psf
    from clearstack.settings.scans.angles import Angles
    from clearstack.settings.scans.exposures import Fields
    from clearstack.storage.outputs.targets import Guard

AUTO = "auto"
PRESET_NAMES = ("fast", "balanced", "best")
FILM_FLAWS, SENSOR_FLAWS = ("dust", "scratches"), ("hot-pixels", "stripes")
FLAWS = (*FILM_FLAWS, *SENSOR_FLAWS)
REPAIR_NAMES = ("auto", "none", "impulses", *FLAWS, "rings")  # the first two stand alone
# Every record has these keys, whatever its verb, since receipts are compared by them.
_ALWAYS_RECORDED = {"preset": "balanced", "sigma": None, "method": None, "strength": 1.0, "noise_model": None}
_ALWAYS_RECORDED |= {"deflicker": False, "reference": None, "bits": None}


def checked_repairs(given: Any) -> tuple[str, ...]:
    """Read repairs from a list, or from text with commas. Each comes out once, in a fixed order."""
    words = given.split(",") if isinstance(given, str) else given if isinstance(given, Iterable) else [given]
    names = [str(word).strip() for word in words]
    choices = f"use auto, none, or any of {', '.join(REPAIR_NAMES[2:])}"
    if not any(names):
        raise ValueError(f"no repair is named: {choices}")
    for name in names:
        if name not in REPAIR_NAMES:
            raise ValueError(f"there is no repair {name!r}: {choices}")
        if name in REPAIR_NAMES[:2] and len(set(names)) > 1:
            raise ValueError(f"the repair {name} cannot be combined with others: give it alone")
    return tuple(name for name in REPAIR_NAMES if name in names)


def _checked_center(given: Any) -> float | str:
    if isinstance(given, str) and given.strip().lower() == AUTO:
        return AUTO
    with suppress(TypeError, ValueError):
        if 0 <= float(given) < math.inf:
            return float(given)
    raise ValueError(f"the center is {given}: give the axis's column, from 0, or auto")


def _later(name: str) -> Any:
    """A function of a neighbouring module, which is imported only when it is called: `--help` stays quick."""
    return lambda given: resolve_name(f"{__package__}.{name}")(given)


def _factor(name: str, purpose: str) -> Option:
    advice = "a factor on the noise level, such as 0.7 or 1.5"
    return Option(purpose, "X", float, within(name, lambda x: not x or 1e-3 <= x <= 1e3, advice))


def _fields(name: str, purpose: str) -> Option:
    check, is_path = _later(f"scans.exposures:as_{name}"), _later("scans.exposures:is_file")
    return Option(purpose, "PICTURES|LEVEL|none", check=check, is_path=is_path, bare=True)


def _blur(purpose: str, written: Any, **more: Any) -> Option:
    return Option(
        purpose, "SHAPE|FILE", written, _later("psf:as_psfs"), is_path=_later("psf:is_file"), **more
    )


_sigma = within("sigma", lambda x: 0 <= x < math.inf, "0 or more, in the data's units, or leave it out")
_depth = within("bits", (8, 10, 12, 16, 32).__contains__, "8, 10, 12 or 16, or 32 for floats", int)
_floats = within("bits", (32,).__contains__, "32, since slices are floats with no full scale", int)
_enlargement = within("the factor", (2, 3, 4).__contains__, "2, 3 or 4", int)
_shot_number = within("the reference", lambda n: n >= 0 and n == int(n), "the number of a shot, from 0", int)

_PRESET = Option("Speed against quality.", choices=PRESET_NAMES)
_METHOD = Option("The algorithm.")  # its choices come from the table of methods
_SIGMA = Option("The noise's deviation, in the data's units. By default it is measured.", "S", float, _sigma)
_STRENGTH = _factor("strength", "A factor on the noise level; under 1 keeps more noise and detail.")
_CHROMA = _factor("chroma strength", "A factor on the level of colour noise. By default the strength.")
_MODEL = Option("A saved noise model, in place of measuring.", "FILE", Path, _later("noise_model:as_model"))
_BITS = Option("The depth of the result; 32 is floats. By default the input's.", "8|10|12|16|32", int, _depth)
_REPAIRS = f"What to repair: auto, none, or any of these, between commas: {', '.join(REPAIR_NAMES[2:])}."
_REPAIR = Option(_REPAIRS, "LIST", check=checked_repairs, default="auto", commas=True)
_MATCHER = Option("How the method completion finds its matches.", choices=("rood", "scobep"))
_DEFLICKER = Option("Even out the light from frame to frame.", written=bool, check=bool)
_SHAPES = "gaussian:1.5, box:7, disk:3, motion:9,30 or the picture of a point"
_PSFS = _blur(f"The blur: {_SHAPES}. With sparse, several make it blind.", list[str])
_FINE_PSF = _blur("The blur, in the result's pixels. By default a box of the factor.", str, default=None)
_NOISE = Option("Poisson is for counts of photons, in any unit.", choices=("gaussian", "poisson"))
_EXAMPLES = Option(
    "For sparse: sharp pictures of the same kind, or a saved dictionary.", "PICTURES", list[Path]
)
_TRAIN = Option("Condense the dictionary by K-SVD.", written=bool, check=bool)
_SAVE = Option("Save the dictionary.", "FILE.npz", Path, Path, output=True, in_jobs=False)
_ANGLES = Option(
    "The angles of the projections, in degrees. A range leaves out its end. By default the file's, or 0:180.",
    "FROM:TO[:COUNT]|FILE",
    check=_later("scans.angles:as_angles"),
    is_path=_later("scans.angles:is_file"),
)
_CENTER = Option(
    "The column of the axis of rotation. By default it is found for counts, and else the middle one.",
    "COLUMN|auto",
    check=_checked_center,
    bare=True,
)
_FLATS = _fields(
    "flats", "The open beam, for counts. By default the file's. With none, they are line integrals."
)
_DARKS = _fields("darks", "The detector with no beam, for counts. By default the file's.")
_REFERENCE = Option(
    "The shot, from 0, that sets the view and the light. By default the sharpest.", "N", int, _shot_number
)


class Hints(NamedTuple):
    """What a verb's settings tell the survey."""

    sigma: float | None = None
    noise_model: "NoiseModel | None" = None
    repair: tuple[str, ...] = ("auto",)
    deflicker: bool = False
    blurred: bool = False  # whether the input has a blur or aliasing, which would pass for coarse noise

    @property
    def impulses(self) -> Literal["auto", "none", "impulses"]:
        return "impulses" if "impulses" in self.repair else "auto" if "auto" in self.repair else "none"


@dataclass(frozen=True, kw_only=True)
class Settings(Options):
    """What all verbs have. The docstring of each verb's class is the help of its command."""

    verb: ClassVar[str]
    reads_burst: ClassVar[bool] = False  # whether its input is the shots of a burst
    reads_scan: ClassVar[bool] = False  # whether its input is projections, which a beamline's file describes
    lacks: ClassVar[tuple[str, ...]] = ()  # the options of a step or a request that mean nothing to it

    method: str | None = None
    strength: Annotated[float, _STRENGTH] = 1.0
    bits: Annotated[int | None, _BITS] = None

    @property
    def repairs(self) -> tuple[str, ...]:
        """Those that are asked for, of a verb that has the option."""
        return getattr(self, "repair", ())

    @property
    def companions(self) -> tuple[Path, ...]:
        """The files that go with the input. In its folder, they are not frames."""
        return ()

    def save_files(self, guard: "Guard | None" = None) -> None:
        """Write what the settings have made themselves, if the user asked to keep it."""

    def to_document(self) -> dict[str, Any]:
        """For the record of a run. Defaults are left out, so that a new option leaves the receipts valid."""
        verb = {} if self.verb in ("denoise", "fuse") else {"verb": self.verb}  # as in receipt format 1
        return {name: _plain(value) for name, value in {**_ALWAYS_RECORDED, **verb, **self._chosen()}.items()}

    def _chosen(self) -> dict[str, Any]:
        defaults = {field.name: field.default for field in fields(self) if field.name not in _ALWAYS_RECORDED}
        values = {name: getattr(self, name) for name in self.options()}
        return {
            name: value for name, value in values.items() if name not in defaults or value != defaults[name]
        }


def _plain(value: Any) -> Any:
    if isinstance(value, tuple):
        return " ".join(map(str, value))
    return value if isinstance(value, int | float | dict | None) else str(value)


@dataclass(frozen=True, kw_only=True)
class ShotSettings(Settings):
    """What the verbs have that restore a clip shot by shot."""

    sigma: Annotated[float | None, _SIGMA] = None
    noise_model: Annotated["NoiseModel | None", _MODEL] = None

    def __post_init__(self) -> None:
        if self.sigma is not None and self.noise_model is not None:
            raise ValueError("a sigma and a noise model each describe the noise: give only one")

    @property
    def hints(self) -> Hints:
        return Hints(self.sigma, self.noise_model, blurred=True)

    def _chosen(self) -> dict[str, Any]:
        model = self.noise_model and _later("noise_model:to_setting")(self.noise_model)
        return super()._chosen() | {"noise_model": model}


@dataclass(frozen=True, kw_only=True)
class Denoise(ShotSettings):
    """Remove the noise. After an interruption, the same command goes on."""

    verb = "denoise"

    preset: Annotated[str, _PRESET] = "balanced"
    method: Annotated[str | None, Option("A published method in place of the preset.")] = None
    matcher: Annotated[str, _MATCHER] = "rood"
    repair: Annotated[tuple[str, ...], _REPAIR] = ("auto",)
    deflicker: Annotated[bool, _DEFLICKER] = False
    chroma_strength: Annotated[float | None, _CHROMA] = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.matcher != "rood" and self.method != "completion":
            raise ValueError("the matcher is that of the method completion: use that, or leave it out")

    @property
    def hints(self) -> Hints:
        return Hints(self.sigma, self.noise_model, self.repair, self.deflicker)


@dataclass(frozen=True, kw_only=True)
class Deblur(ShotSettings):
    """Undo a known blur, and remove the noise."""

    verb = "deblur"

    psf: Annotated["tuple[Psf, ...]", _PSFS]  # the narrowest first
    noise: Annotated[str, _NOISE] = "gaussian"
    method: Annotated[str, _METHOD] = "idd"
    examples: Annotated["Dictionary | None", _EXAMPLES] = None
    train: Annotated[bool, _TRAIN] = False
    save_dictionary: Annotated[Path | None, _SAVE] = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.noise == "poisson" and self.method != "idd":
            raise ValueError(f"{self.method} is for Gaussian noise: use the method idd for Poisson noise")
        if self.noise == "poisson" and self.sigma is not None:
            raise ValueError("Poisson noise has no one sigma, and its level is measured: leave out the sigma")
        if self.method == "sparse":
            if self.examples is None:
                raise ValueError("the method sparse needs examples: give sharp pictures of the same kind")
        elif len(self.psf) > 1:
            raise ValueError(f"there are {len(self.psf)} PSFs: give one, or let the method sparse choose")
        elif self.examples is not None or self.train or self.save_dictionary:
            raise ValueError(
                "examples and their dictionary are for the method sparse: use that, or omit them"
            )

    @classmethod
    def checked(cls, given: Mapping[str, Any], **others: Any) -> Self:
        """The examples become a dictionary last, since its margins depend on the PSFs."""
        if given.get("method") != "sparse":
            return super().checked(given, **others)
        from clearstack.settings.dictionary import as_dictionary
        from clearstack.settings.psf import as_psfs

        own = super().checked({**given, "psf": as_psfs(given.get("psf"), blind=True)}, **others)
        return replace(own, examples=as_dictionary(given["examples"], own.psf, own.train))

    def save_files(self, guard: "Guard | None" = None) -> None:
        if self.examples and self.save_dictionary:
            self.examples.save(self.save_dictionary, guard)

    def _chosen(self) -> dict[str, Any]:
        """The record names the dictionary, and not how it was made."""
        making = "examples", "train", "save_dictionary"
        chosen = {name: value for name, value in super()._chosen().items() if name not in making}
        more = {"psf": self.psf[:1], "other_psfs": self.psf[1:], "dictionary": self.examples}
        return chosen | {name: value for name, value in more.items() if value}


@dataclass(frozen=True, kw_only=True)
class Upscale(ShotSettings):
    """Super-resolve, with the detail that neighbouring frames hold."""

    verb = "upscale"
    lacks = ("error_map",)

    psf: Annotated["tuple[Psf, ...]", _FINE_PSF] = ()
    factor: Annotated[int, Option("The factor on the rows and the columns.", "2|3|4", int, _enlargement)]
    method: Annotated[str, _METHOD] = "bm3d"

    def __post_init__(self) -> None:
        super().__post_init__()
        if len(self.psf) > 1:
            raise ValueError(f"there are {len(self.psf)} PSFs: give one")


@dataclass(frozen=True, kw_only=True)
class Reconstruct(Settings):
    """Make a volume from a parallel-beam scan: a beamline's raw counts, or line integrals."""

    verb = "reconstruct"
    reads_scan = True
    lacks = ("mask", "error_map", "codec", "crf", "fps")

    angles: Annotated["Angles | None", _ANGLES] = None
    center: Annotated[float | str | None, _CENTER] = None
    flats: Annotated["Fields | None", _FLATS] = None
    darks: Annotated["Fields | None", _DARKS] = None
    method: Annotated[str, _METHOD] = "nltv"
    sigma: Annotated[float | None, _SIGMA] = None
    bits: Annotated[int | None, Option("Give float32 also from float64.", "32", int, _floats)] = None

    @property
    def companions(self) -> tuple[Path, ...]:
        return tuple(file for fields in (self.flats, self.darks) if fields for file in fields.files)

    def _chosen(self) -> dict[str, Any]:
        return {"angles": "0:180"} | super()._chosen()  # as in receipt format 1


@dataclass(frozen=True, kw_only=True)
class Fuse(Settings):
    """Fuse a hand-held burst into one clean picture."""

    verb = "fuse"
    reads_burst = True
    lacks = ("mask", "error_map", "kind", "series", "spacing", "format", "codec", "crf", "fps")

    reference: Annotated[int | None, _REFERENCE] = None
    preset: Annotated[str, _PRESET] = "balanced"
    repair: Annotated[tuple[str, ...], _REPAIR] = ("auto",)

    def __post_init__(self) -> None:
        if "rings" in self.repair:
            raise ValueError("rings are a flaw of reconstructed slices, which a burst has not: use denoise")
        if film := [name for name in FILM_FLAWS if name in self.repair]:
            raise ValueError(f"the repair {film[0]} is for film, which a burst is not: use denoise")


VERBS = {verb.verb: verb for verb in (Denoise, Deblur, Upscale, Reconstruct, Fuse)}
