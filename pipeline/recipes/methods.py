"""The table of methods, and the way from what a user gave to a step and its recipe.

A method's module is imported only when it is chosen, so `--help` can list them all and stay quick.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

from clearstack.settings.options import Option, suggestion
from clearstack.settings.request import Step
from clearstack.settings.verbs import Settings
from clearstack.storage.places.paths import matching

if TYPE_CHECKING:
    from clearstack.recipes.recipe import Recipe
    from clearstack.storage.model.acquisition import Acquisition
    from clearstack.storage.model.clip import Clip, Coding
    from clearstack.storage.model.layout import Layout

Verb = TypeVar("Verb", bound=Settings)


class Method(NamedTuple):
    """One line of the table. Objects are named as "module:name"."""

    verb: str
    name: str | None  # None for a verb that works without a `--method`
    recipe: str  # its class, in this folder
    algorithm: str | None = None  # what the recipe takes as its `method`, from the package's root


METHODS = (
    Method("denoise", None, "denoise:Denoising"),
    Method("denoise", "bm3d", "denoise:Denoising", "recipes.filtering.presets:BM3D"),
    Method("denoise", "completion", "denoise:Denoising", "recipes.filtering.presets:COMPLETION"),
    Method("denoise", "gne", "denoise:Denoising", "recipes.filtering.presets:GNE"),
    Method("denoise", "cawf", "inverse:InverseRecipe", "tasks.inverse.cawf:CAWF"),
    Method("denoise", "nlm", "inverse:InverseRecipe", "tasks.graphs.means:PLAIN"),
    Method("denoise", "nlm-invariant", "inverse:InverseRecipe", "tasks.graphs.means:INVARIANT"),
    Method("deblur", "idd", "deblur:Deblurring", "tasks.inverse.idd:IDD"),
    Method("deblur", "cawf", "deblur:Deblurring", "tasks.inverse.cawf:CAWF"),
    Method("deblur", "sparse", "deblur:Deblurring", "tasks.sparse.deblurring:SPARSE"),
    Method("deblur", "nltv", "deblur:Deblurring", "tasks.graphs.restoration:NLTV"),
    Method("deblur", "nlh1", "deblur:Deblurring", "tasks.graphs.restoration:NLH1"),
    Method("upscale", "bm3d", "upscale:Upscaling", "tasks.inverse.superresolution:BM3D"),
    Method("upscale", "scobep-sr", "upscale:Upscaling", "tasks.sparse.fusion:SCOBEP_SR"),
    Method("upscale", "scobep-nlm", "upscale:Upscaling", "tasks.sparse.fusion:SCOBEP_NLM"),
    Method("upscale", "nlm-invariant", "upscale:Upscaling", "tasks.graphs.restoration:INVARIANT"),
    Method("reconstruct", "nltv", "reconstruct:Reconstructing", "tasks.tomography.reconstruction:NLTV"),
    Method("reconstruct", "nlh1", "reconstruct:Reconstructing", "tasks.tomography.reconstruction:NLH1"),
    Method("reconstruct", "fbp", "reconstruct:Reconstructing", "tasks.tomography.reconstruction:FBP"),
    Method("fuse", None, "fuse:Fusing"),
)


def method_names(verb: str) -> list[str]:
    return [method.name for method in METHODS if method.verb == verb and method.name]


def _find(verb: str, name: str | None) -> Method:
    for method in METHODS:
        if (method.verb, method.name) == (verb, name):
            return method
    if homes := " and ".join(method.verb for method in METHODS if method.name == name):
        raise ValueError(
            f"{name} is a method of {homes}: to {verb}, use one of {', '.join(method_names(verb))}"
        )
    raise ValueError(f"there is no method {name!r}: {suggestion(name, method_names(verb))}")


def options_of(verb: type[Settings]) -> dict[str, Option]:
    """The options of a step of this verb, with the table's methods as the choices of `method`."""
    options = verb.options() | {name: one for name, one in Step.options().items() if name not in verb.lacks}
    if names := method_names(verb.verb):
        options["method"] = replace(
            options["method"], metavar="|".join(names), check=partial(_find, verb.verb)
        )
    return options


def settings_for(verb: type[Verb], /, **given: Any) -> Verb:
    """Check a verb's options among those `given`, and read the files that they name."""
    if given.get("method") is not None:
        _find(verb.verb, given["method"])
    return verb.checked(given)


def step_for(verb: type[Settings], given: Mapping[str, Any]) -> Step:
    read = _named(options_of(verb), given, output=False)
    reads = tuple(path for text in read for path in matching(text, text))
    saves = tuple(map(Path, _named(verb.options(), given, output=True)))
    step = Step.checked(given, settings=settings_for(verb, **given), reads=reads, saves=saves)
    if step.error_map:
        _algorithm(_find(verb.verb, step.settings.method), errors=True)
    return step


def _named(options: Mapping[str, Option], given: Mapping[str, Any], *, output: bool) -> list[str]:
    """The files to read, or to write, that these options name."""
    chosen = {name: option for name, option in options.items() if option.output == output}
    return [text for name, option in chosen.items() for text in option.paths_in(given.get(name))]


def _algorithm(method: Method, *, errors: bool) -> Any:
    algorithm = method.algorithm and resolve_name(f"clearstack.{method.algorithm}")
    if errors and not getattr(algorithm, "predict_error", None):
        raise ValueError("only the method cawf predicts its error: use that, or leave out the error map")
    return algorithm


def recipe_for(
    layout: "Layout",
    settings: Settings,
    coding: "Coding | None" = None,
    acquisition: "Acquisition | None" = None,
    *,
    errors: bool = False,
) -> "Recipe":
    """The recipe for an input of this layout. With `errors`, its result is the predicted error."""
    method = _find(settings.verb, settings.method)
    kind = resolve_name(f"{__package__}.{method.recipe}")
    recipe: Recipe = kind(layout, settings, _algorithm(method, errors=errors), coding, errors, acquisition)
    return recipe


def chained(clip: "Clip", steps: Iterable[Step]) -> "Iterator[tuple[Recipe, Clip]]":
    """The recipe of each step, and the description of its result, which is the next step's input."""
    for step in steps:
        recipe = recipe_for(clip.layout, step.settings, clip.coding, clip.acquisition)
        yield recipe, (clip := recipe.describe(clip))
