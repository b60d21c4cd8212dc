"""A hidden file beside all that a job writes, which proves what made it. docs/formats.md defines it."""

import json
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from clearstack.storage.model.errors import FileError
from clearstack.storage.outputs.contents import content_of, state_of
from clearstack.storage.places.documents import write_json
from clearstack.storage.places.fingerprints import digest, fingerprint
from clearstack.storage.places.paths import (
    PUBLISHING,
    RECEIPT,
    is_remote,
    located,
    remove,
    resolved,
    split_dataset,
)

FORMAT = 2


class Maker(NamedTuple):
    """A job at work on one input."""

    job: Path
    source: Path
    identity: str  # of the input and the steps
    linked: Sequence[Path] = ()  # files outside the input that it takes its data from


class Proof(NamedTuple):
    """That a job made an output from an input."""

    job: list[str]  # its path as it was, and as seen from the receipt, so that a project can be moved
    source: list[str]  # likewise
    identity: str
    linked: dict[str, str]  # a fingerprint of each file
    state: str  # of the output
    content: str | None  # None if the output was only found, and cannot be vouched for


@dataclass(frozen=True)
class Receipt:
    """The proofs for one output. The datasets of a file share its receipt, and each has proofs of its own."""

    target: Path

    @property
    def file(self) -> Path:
        return split_dataset(self.target)[0]

    @property
    def path(self) -> Path:
        return self.file.with_name(f".{self.file.name}{RECEIPT}")

    def read(self) -> dict[str, Any]:
        """Empty if the receipt is missing or damaged, since then it proves nothing."""
        try:
            document = dict(json.loads(self.path.read_text()))
            if document["format"] > FORMAT:
                raise FileError(
                    f"{self.path} has format {document['format']}, from a later Clearstack: upgrade"
                )
        except (OSError, ValueError, TypeError, KeyError):
            return {}
        return document

    def parts(self) -> list["Receipt"]:
        """The receipt of the whole file, or those of its datasets."""
        return [Receipt(Path(f"{self.file}:/{key}") if key else self.file) for key in self._outputs()]

    def proofs(self) -> list[Proof]:
        try:
            return [Proof(**one) for one in self._outputs().get(self._key, ())]
        except TypeError:
            return []

    def is_as_made(self, proof: Proof) -> bool:
        """Quick, unless the output was touched, copied, or given another dataset."""
        if not self.file.exists() or (self.file / PUBLISHING).exists():
            return False
        return proof.state == state_of(self.file) or proof.content == self._content()

    def is_current(self, maker: Maker, *, even_if_edited: bool = False) -> bool:
        """Whether the output is there, and making it again would give the same."""
        proofs = self.proofs()
        settled = even_if_edited and len(proofs) == 1 and self.file.exists()
        return any(
            proof.identity == maker.identity
            and proof.linked == _fingerprints([Path(file) for file in proof.linked])
            and (settled or self.is_as_made(proof))
            for proof in proofs
        )

    def objection(self, maker: Maker) -> str | None:
        """Why the maker may not replace the output. None if it made these very bytes, from this input."""
        if not (proofs := [proof for proof in self.proofs() if proof.content]):
            return "exists, and no receipt proves that this job made it from this input"
        content = self._content()
        if not (proof := next((proof for proof in proofs if proof.content == content), None)):
            return "was edited or replaced since the job made it"
        if resolved(maker.source) not in self.places(proof.source):
            return f"was made from another input, {proof.source[0]}"
        if self.is_of_another_job(proof, maker.job):
            return f"was made by another job, {proof.job[0]}"
        return None

    def is_of_another_job(self, proof: Proof, job: Path) -> bool:
        """A job file that is no longer there may have been renamed, and be this one."""
        jobs = self.places(proof.job)
        return job.resolve() not in jobs and any(other.exists() for other in jobs)

    def places(self, names: list[str]) -> list[Path]:
        """Where a path of a proof may be today."""
        whole, *relative = names
        return [
            located(whole),
            *(Path(os.path.normpath(self.path.parent.resolve() / name)) for name in relative),
        ]

    def proof_of(self, maker: Maker, output: Path) -> Proof:
        """For the file or folder that has the target's name, or is about to take it."""
        names = self._names(maker.job), self._names(maker.source)
        digests = state_of(output), content_of(output, split_dataset(self.target)[1])
        return Proof(*names, maker.identity, _fingerprints(maker.linked), *digests)

    def write(self, proofs: list[Proof]) -> None:
        outputs = self._outputs() | {self._key: [proof._asdict() for proof in proofs]}
        # The first release takes a receipt with no identity for leave to replace anything.
        document = {"format": FORMAT, "identity": digest(outputs), "outputs": outputs}
        if is_remote(self.path):
            self.path.write_text(json.dumps(document))
        else:
            write_json(self.path, document)

    @contextmanager
    def reserved(self) -> Iterator[None]:
        """Start an empty receipt, so that a place that cannot take one fails before the work."""
        if not self.path.exists():
            self.write([])
        try:
            yield
        finally:
            with suppress(OSError, FileError):
                if self.read().get("format") == FORMAT and not any(self._outputs().values()):
                    remove(self.path)

    @contextmanager
    def publishing(self, proof: Proof) -> Iterator[None]:
        """The old proof and the new one both stand meanwhile, so a kill leaves no output without its own."""
        self.write([*self.proofs(), proof])
        yield
        if is_remote(self.file):  # where a copy may get other tags
            proof = proof._replace(state=state_of(self.file), content=self._content())
        self.write([proof])

    def _outputs(self) -> dict[str, Any]:
        outputs = self.read().get("outputs")
        return outputs if isinstance(outputs, dict) else {}

    @property
    def _key(self) -> str:
        return (split_dataset(self.target)[1] or "").strip("/")

    def _content(self) -> str:
        return content_of(*split_dataset(self.target))

    def _names(self, path: Path) -> list[str]:
        if is_remote(path) or is_remote(self.path):
            return [str(resolved(path))]
        return [str(resolved(path)), os.path.relpath(resolved(path), self.path.parent.resolve())]


def _fingerprints(files: Sequence[Path]) -> dict[str, str]:
    return {str(file.absolute()): fingerprint(file) if file.exists() else "" for file in files}
