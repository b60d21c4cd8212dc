"""What became of each input of a job, as a line and as JSON."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple, get_args

from clearstack.runtime.files.costs import Cost
from clearstack.runtime.files.summary import Summary
from clearstack.runtime.progress import Progress, format_duration
from clearstack.settings.request import Request

Status = Literal["done", "skipped", "planned", "waiting", "failed"]


class Outcome(NamedTuple):
    """What became of one input of a job."""

    request: Request
    status: Status
    summary: Summary | None = None  # if it is done
    costs: Sequence[Cost] = ()  # of each step, if it is planned
    error: str = ""  # if it failed
    told: Mapping[str, list[str]] = {}  # the notes and the warnings, where there is no summary
    reason: str = ""  # why it is waiting
    shared: bool = False  # whether its error is the cluster's, and so that of all inputs that were left

    def to_document(self) -> dict[str, Any]:
        document: dict[str, Any] = {"input": str(self.request.source), "output": str(self.request.target)}
        document |= {"status": self.status, **self.told} | (
            self.summary.to_document() if self.summary else {}
        )
        document |= {"steps": [cost._asdict() for cost in self.costs]} if self.costs else {}
        document |= {"reason": self.reason} if self.reason else {}
        return document | ({"error": self.error} if self.status == "failed" else {})

    def __str__(self) -> str:
        source, target = self.request.source, self.request.target
        if self.summary:
            return f"wrote {target} in {format_duration(self.summary.seconds)}{self.summary.found}"
        if self.costs:
            return f"would write {target}: {'; then '.join(map(str, self.costs))}"
        if self.reason:
            return f"{source} is left for the next run: {self.reason}"
        return f"{source} failed: {self.error}" if self.status == "failed" else f"{target} is up to date"


def to_document(outcomes: Sequence[Outcome], progress: Progress) -> dict[str, Any]:
    counts = {status: sum(one.status == status for one in outcomes) for status in get_args(Status)}
    return {**counts, "notes": progress.notes, "inputs": [one.to_document() for one in outcomes]}
