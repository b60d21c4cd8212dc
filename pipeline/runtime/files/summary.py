"""The account of a finished run, as the command prints it."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from clearstack.recipes.recipe import Recipe
from clearstack.runtime.progress import format_duration
from clearstack.survey.flaws.marks import Marks


@dataclass(frozen=True)
class Summary:
    """The output's name and size, and what the run did and found."""

    output: str
    kind: str
    frames: int
    height: int
    width: int
    seconds: float = 0.0
    tiles: int = 0
    tiles_reused: int = 0
    sigma: list[float] | None = None  # of each channel, in a typical frame
    reference: str | None = None  # of a burst
    left_out: dict[str, str] = field(default_factory=dict)  # shots, and why
    repairs: list[str] = field(default_factory=list)  # each kind, with its amount
    seen: list[str] = field(
        default_factory=list
    )  # the repairs that would find something, and were not asked for
    center: float | None = None  # the column of a scan's axis of rotation
    concealed: list[int] = field(default_factory=list)  # the numbers of such frames of the input
    notes: list[str] = field(default_factory=list)  # with the warnings
    warnings: list[str] = field(default_factory=list)
    record: dict[str, Any] = field(default_factory=dict)  # as the output holds it
    recipes: Sequence[Recipe] = ()  # of the steps, as they ran, for the report
    marks: Marks | None = None  # of repairs, for the report

    def to_document(self) -> dict[str, Any]:
        document = asdict(replace(self, recipes=()))
        return {key: value for key, value in document.items() if key not in ("record", "recipes", "marks")}

    @property
    def found(self) -> str:
        axis = "" if self.center is None else f"; axis at column {self.center:g}"
        told = {"repaired": self.repairs, "saw": self.seen}
        return axis + "".join(f"; {verb} {', '.join(what)}" for verb, what in told.items() if what)

    def __str__(self) -> str:
        word = "slice" if self.kind == "volume" else "frame"
        size = f"{self.frames} {word}{'s' * (self.frames != 1)} of {self.width}x{self.height}"
        pace = f"{format_duration(self.seconds)} ({self.frames / self.seconds:.1f} {word}s/s)"
        noise = f"; sigma {', '.join(f'{sigma:.3g}' for sigma in self.sigma)}" if self.sigma else ""
        reused = f"; {self.tiles_reused} of {self.tiles} tiles reused" if self.tiles_reused else ""
        reference = f"; reference {self.reference}" if self.reference else ""
        return f"wrote {self.output}: {size} in {pace}{noise}{self.found}{reused}{reference}"
