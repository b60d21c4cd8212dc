"""A hidden file beside all that a job writes, which proves what made it. docs/formats.md defines it."""

import json
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from clearstack.storage.model.errors import FileError
from clearstack.storage.outputs.contents import content_of, state_of, state_once_uploaded
from clearstack.storage.places.documents import write_json
from clearstack.storage.places.fingerprints import digest, fingerprint, status_digest
from clearstack.storage.places.paths import (
    PUBLISHING,
    RECEIPT,
    is_remote,
    located,
    remove,
    resolved,
    split_dataset,
)

FORMAT = 3

_rewriting = threading.RLock()  # the datasets of one file share a receipt


class Maker(NamedTuple):
    """A job at work on one input."""

    job: Path
    source: Path
    identity: str  # of the input and the steps, by paths, sizes and times
    essence: str | None = None  # of the same, by content
    linked: Sequence[Path] = ()  # files outside the input that it takes its data from

    def whole_essence(self) -> str | None:
        """With that of the linked files."""
        return self.essence and digest([self.essence, *map(fingerprint, self.linked)])


class Proof(NamedTuple):
    """That a job made an output from an input."""

    job: list[str]  # its path as it was, and as seen from the receipt, so that a project can be moved
    source: list[str]  # likewise
    identity: str
    linked: dict[str, str]  # a digest of the status of each file
    state: str  # of the output
    content: str | None  # None if the output was only found, and cannot be vouched for
    essence: str | None = None  # of all that was read, and of the steps. Format 2 has none.

    def has_status(self, identity: str) -> bool:
        """Whether nothing that was read has been touched or moved since, and the steps are the same."""
        return self.identity == identity and self.linked == _status_digests(list(map(Path, self.linked)))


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
        return [Receipt(located(f"{self.file}:/{key}") if key else self.file) for key in self._outputs()]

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

    def standing(self, fits: Callable[[Proof], bool], *, even_if_edited: bool = False) -> Proof | None:
        """A proof that fits, of the output that is there."""
        proofs = self.proofs()
        settled = even_if_edited and len(proofs) == 1 and self.file.exists()
        return next((proof for proof in proofs if fits(proof) and (settled or self.is_as_made(proof))), None)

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
        if is_remote(self.file) and not is_remote(output):
            state = content = state_once_uploaded(output)
        else:
            state, content = state_of(output), content_of(output, split_dataset(self.target)[1])
        linked = _status_digests(maker.linked)
        return Proof(*names, maker.identity, linked, state, content, maker.whole_essence())

    def renewed(self, proof: Proof, maker: Maker) -> Proof:
        """The proof for the same input, as that is today."""
        source, linked = self._names(maker.source), _status_digests(maker.linked)
        return proof._replace(
            source=source, identity=maker.identity, linked=linked, essence=maker.whole_essence()
        )

    def exchange(self, old: Proof, new: Proof) -> None:
        """The receipt keeps its time, which tells when the output was published."""
        with _rewriting:
            before = None if is_remote(self.path) else self.path.stat()
            self.write([new if proof == old else proof for proof in self.proofs()])
            if before:
                os.utime(self.path, ns=(before.st_atime_ns, before.st_mtime_ns))

    def write(self, proofs: list[Proof]) -> None:
        with _rewriting:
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


def _status_digests(files: Sequence[Path]) -> dict[str, str]:
    return {str(file.absolute()): status_digest(file) if file.exists() else "" for file in files}
