"""Where one link of a run does its work."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypeVar

from clearstack.runtime.executors.parcels import Parcel
from clearstack.runtime.executors.pool import Lane
from clearstack.storage.outputs.workspace import Workspace
from clearstack.storage.places.fingerprints import digest

Content = TypeVar("Content")


@dataclass(frozen=True)
class Site:
    """Working files are filed under a digest of all that decides them, so no other run takes them."""

    lane: Lane
    place: Workspace
    inputs: Sequence[Path]  # which the workers must see
    identity: str = ""

    def after(self, *choices: object) -> "Site":
        """The site of a link that adds these choices to this one's."""
        return replace(self, identity=digest([self.identity, *choices]))

    @property
    def folder(self) -> Path:
        """For what must last until the output is whole."""
        return self.place.folder / self.identity

    @property
    def scratch(self) -> Path:
        return self.place.scratch / self.identity

    def parcel(self, content: Content, *, kept: bool = True) -> Parcel[Content]:
        return Parcel(content, self.folder, [self.place.scratch, *self.inputs], kept=kept)
