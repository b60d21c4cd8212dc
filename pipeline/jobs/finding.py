"""The inputs of a job and the names of their outputs. What the job itself has made is no input."""

import glob
import re
import string
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

from clearstack.jobs.job_file import Job, from_folder
from clearstack.runtime.progress import Progress
from clearstack.settings.request import Request
from clearstack.storage.model.errors import FileError
from clearstack.storage.outputs.receipts import Proof, Receipt
from clearstack.storage.places import paths


def requests_of(path: Path, job: Job, progress: Progress) -> list[Request]:
    """A request for each input of the job file at this path."""
    folder, sources = str(path.resolve().parent), dict[Path, None]()
    for pattern in job.inputs:
        found = paths.matching(from_folder(glob.escape(folder), pattern), from_folder(folder, pattern))
        if not found:
            progress.note(f"no input matches {pattern}")
        sources |= dict.fromkeys(found)
    outputs = _Outputs(path, job, list(sources))
    return [job.request(source, outputs.names_for(source)) for source in sources if source not in outputs]


class _Outputs:
    """All that a job writes: by its templates what it will, and by its receipts what it has."""

    def __init__(self, path: Path, job: Job, sources: list[Path]) -> None:
        self._templates = {key: placed_template(path, template) for key, template in job.templates.items()}
        self._job, self._sources = path.resolve(), set(map(paths.resolved, sources))
        self._folders = {
            place for source in sources for file in self._files_for(source) for place in file.parents
        }
        self._is_receipted = cache(self._has_own_receipt)

    def names_for(self, source: Path) -> dict[str, Path]:
        words = paths.placeholders(source)
        return {key: paths.located(template.format(**words)) for key, template in self._templates.items()}

    def __contains__(self, source: Path) -> bool:
        """Whether a match of the patterns is an output, lies in one, or is a folder for nothing else."""
        file = paths.split_dataset(source)[0]
        if any(map(self._is_receipted, {file, paths.resolved(file), *file.parents})):
            return True
        if paths.resolved(file) not in self._folders or not file.is_dir():
            return False
        shown = (entry for entry in file.iterdir() if not entry.name.startswith("."))
        return all(paths.is_working_file(entry) or entry in self for entry in shown)

    def _files_for(self, source: Path) -> Iterator[Path]:
        return (paths.resolved(paths.split_dataset(name)[0]) for name in self.names_for(source).values())

    def _has_own_receipt(self, file: Path) -> bool:
        if len(file.parts) < 2:  # the root, or a bucket, has nothing beside it
            return False
        with suppress(FileError):
            if Receipt(file).read().get("format") == 1:  # which names neither its job nor its input
                return any(could_give(template, file) for template in self._templates.values())
            return any(
                self._made(receipt, proof) for receipt in Receipt(file).parts() for proof in receipt.proofs()
            )
        return False

    def _made(self, receipt: Receipt, proof: Proof) -> bool:
        """Another job's output may be an input. So may a new file in the place of a long-gone output."""
        sources, file = receipt.places(proof.source), receipt.file.resolve()
        named = any(file in self._files_for(source) for source in sources)
        if receipt.is_of_another_job(proof, self._job) or not (
            named or self._job in receipt.places(proof.job)
        ):
            return False
        return not self._sources.isdisjoint(sources) or receipt.is_as_made(proof)


def placed_template(path: Path, template: str) -> str:
    """A template of the job file at this path, from that file's folder, whose own braces stay text."""
    return from_folder(str(path.resolve().parent).replace("{", "{{").replace("}", "}}"), template)


def could_give(template: str, file: Path) -> bool:
    """Whether some input would get this name."""
    pieces = string.Formatter().parse(str(paths.split_dataset(paths.located(template))[0]))
    pattern = "".join(re.escape(text) + "[^/]+" * bool(name) for text, name, _, _ in pieces)
    return bool(re.fullmatch(pattern, str(file)))
