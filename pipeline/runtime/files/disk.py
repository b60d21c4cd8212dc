"""The room on the disks, shared among the runs of this process."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from clearstack.runtime.flow.window import FEWEST_PARTS
from clearstack.settings.resources import format_size
from clearstack.storage.model.errors import FileError
from clearstack.storage.outputs.workspace import Workspace

_changed = threading.Condition()
_claims: list["Claim"] = []


@dataclass(eq=False)
class Claim:
    """The bytes that a run may come to hold."""

    place: Workspace
    scratch: int
    output: int
    part_bytes: int  # of scratch, for each further part in flight
    parts: int = FEWEST_PARTS
    full: bool = False

    def has_room_for(self, parts: int) -> bool:
        """It grows only while it would still fit twice, so that other runs and programs find room."""
        with _changed:
            while self.parts < parts and not self.full:
                scratch, output = _claimed()
                self.full = bool(self.place.shortfall(2 * (scratch + self.part_bytes), output))
                if not self.full:
                    self.scratch, self.parts = self.scratch + self.part_bytes, self.parts + 1
        return parts <= self.parts


@contextmanager
def holding(claim: Claim) -> Iterator[Claim]:
    """Wait until the claim fits beside the others. One that does not fit alone is refused."""
    with _changed:
        while lack := claim.place.shortfall(*_claimed(claim)):
            if not _claims:
                raise FileError(
                    f"the run needs up to {format_size(lack[1])} of disk in {lack[0]}, and "
                    f"{format_size(lack[2])} is free: make room, or give --scratch"
                )
            _changed.wait()
        _claims.append(claim)
    try:
        yield claim
    finally:
        with _changed:
            _claims.remove(claim)
            _changed.notify_all()


def _claimed(*more: Claim) -> tuple[int, int]:
    claims = [*_claims, *more]
    return sum(claim.scratch for claim in claims), sum(claim.output for claim in claims)
