"""Receipts of format 1, which name no input, and have one proof for all that an input gave.

They still tell what is up to date. Where one can be shown to stem from the same input, it gets proofs.
"""

import glob
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import Any

from clearstack.jobs.finding import could_give, placed_template
from clearstack.jobs.identity import quick_identity
from clearstack.jobs.job_file import Job, load_job
from clearstack.settings.failures import JobFileError
from clearstack.settings.request import Request
from clearstack.storage.model.errors import FileError
from clearstack.storage.outputs.contents import members
from clearstack.storage.outputs.receipts import Maker, Proof, Receipt
from clearstack.storage.outputs.stamps import stamp_in
from clearstack.storage.places.fingerprints import files_under, status_digest
from clearstack.storage.places.paths import as_remote, is_remote, split_dataset

_REPORT_SECONDS = 600  # within which a report followed its receipt


def is_current(request: Request, identity: str) -> bool:
    written = all(split_dataset(output)[0].exists() for output in request.outputs)
    return written and _identity_in(Receipt(request.target)) == identity


def migrate(path: Path, job: Job, requests: list[Request]) -> None:
    """All are judged before any is rewritten, since the datasets of one file share a receipt."""
    proven: list[tuple[Receipt, Proof]] = []
    for request in requests:
        with suppress(OSError, FileError):  # the input's own turn tells what is wrong with it
            proven += _proofs(path, job, request)
    for receipt, proof in proven:
        with suppress(OSError, FileError):
            receipt.write([proof])


def _identity_in(receipt: Receipt) -> str | None:
    """None unless it has format 1, its run ended, and the output is as that run left it."""
    read = receipt.read()
    if read.get("format") != 1 or not receipt.file.exists():
        return None
    return read.get("identity") if read.get("output") == status_digest(receipt.file, strict=False) else None


def _proofs(path: Path, job: Job, request: Request) -> Iterator[tuple[Receipt, Proof]]:
    """The result's comes last, so that a migration that is killed is done again."""
    main = Receipt(request.target)
    if not (recorded := _identity_in(main)):
        return
    if recorded not in _identities(request) and not _had_no_other_input(path, job, request):
        return
    maker = Maker(path, request.source, recorded)
    for other in map(Receipt, request.outputs[1:]):
        if other.file.exists() and not other.proofs():
            proof = other.proof_of(maker, other.file)
            yield other, proof if _came_with(main, other) else proof._replace(content=None)
    yield main, main.proof_of(maker, main.file)


def _identities(request: Request) -> Iterator[str]:
    """What the receipt would hold if the input is unchanged, with today's settings or the output's own."""
    yield quick_identity(request)
    record, settings = stamp_in(request.target), list[dict[str, Any]]()
    while "settings" in record:
        settings.insert(
            0, record["settings"] | {"noise_model": record["settings"].get("noise_model") or None}
        )
        record = record.get("after", {})
    for asked in (request, replace(request, codec=None, crf=None, fps=None, format=None, region=None)):
        yield quick_identity(asked, settings)


def _had_no_other_input(path: Path, job: Job, request: Request) -> bool:
    """For a receipt that does not fit: whether no job in this folder could have had another input."""
    then, source = _modified(Receipt(request.target).path), split_dataset(request.source)[0]
    if is_remote(source) or path.stat().st_mtime > then or not stamp_in(request.target):
        return False
    changed = max(file.stat().st_ctime for file in (source, *map(Path, files_under(source)))) > then
    if not changed and not split_dataset(request.target)[1]:  # a dataset may have its neighbour's receipt
        return False
    rivals = (other for other in path.resolve().parent.glob("*.toml") if not other.samefile(path))
    return _names_tell_inputs_apart(job) and not any(_may_write(other, request) for other in rivals)


def _may_write(path: Path, request: Request) -> bool:
    try:
        template = load_job(path).templates["output"]
    except JobFileError:
        return False
    return could_give(placed_template(path, template), split_dataset(request.target)[0])


def _names_tell_inputs_apart(job: Job) -> bool:
    """Whether the name of an output can come from one path alone."""
    if not any(map(glob.has_magic, job.inputs)):
        return True
    pattern, template = PurePosixPath(job.inputs[0].replace("\\", "/")), job.templates["output"]
    by_stem = "{stem}" in template and bool(pattern.suffix) and not glob.has_magic(pattern.suffix)
    name_is_told = not glob.has_magic(pattern.name) or "{name}" in template or by_stem
    untold = (
        pattern.parent.parent if "{parent}" in template and pattern.parent.name != "**" else pattern.parent
    )
    return len(job.inputs) == 1 and name_is_told and not glob.has_magic(str(untold))


def _came_with(main: Receipt, other: Receipt) -> bool:
    """Whether a report or an error map bears Clearstack's mark, and is no newer than the result's run."""
    is_report = other.file.suffix.lower() in (".html", ".htm")
    marked = b"<title>Clearstack: " in other.file.read_bytes() if is_report else bool(stamp_in(other.target))
    latest = _modified(main.path) + _REPORT_SECONDS * is_report
    return marked and _modified(other.file) <= latest


def _modified(path: Path) -> float:
    if remote := as_remote(path):
        return (remote if remote.is_file() else remote / "zarr.json").modified()
    return max(
        ((path / name).lstat().st_mtime for name in members(path) if (path / name).exists()), default=0
    )
