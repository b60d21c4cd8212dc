"""Printing what becomes of a job's inputs as it happens, so that a run that is stopped has told it."""

import json
import sys
from types import TracebackType

from clearstack.jobs.outcomes import Outcome, to_document
from clearstack.runtime.progress import Progress, write_line


class Teller:
    """With JSON, the lines go to standard error, and the document comes last, also after a signal."""

    def __init__(self, progress: Progress, *, as_json: bool) -> None:
        self._progress, self._as_json = progress, as_json
        self.outcomes: list[Outcome] = []

    def tell(self, outcome: Outcome) -> None:
        repeated = outcome.shared and any(earlier.shared for earlier in reversed(self.outcomes))
        self.outcomes.append(outcome)
        if outcome.status != "failed":
            if not self._progress.quiet:
                write_line(str(outcome), sys.stderr if self._as_json else sys.stdout)
        elif not repeated:
            write_line(f"clearstack: {outcome.error if outcome.shared else outcome}", sys.stderr)

    def __enter__(self) -> "Teller":
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        if self._as_json and kind in (None, KeyboardInterrupt):
            document = to_document(self.outcomes, self._progress) | ({"interrupted": True} if kind else {})
            print(json.dumps(document, indent=2), flush=True)
