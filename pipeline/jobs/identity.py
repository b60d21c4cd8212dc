"""What tells whether an input and the steps are still those that made an output."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

from clearstack.settings.request import Request
from clearstack.storage.outputs.receipts import Receipt
from clearstack.storage.places.fingerprints import digest, files_under, fingerprint
from clearstack.storage.places.paths import is_remote, resolved


def identity(request: Request, settings: list[dict[str, Any]] | None = None) -> str:
    """A digest of all that decides the outputs, with the steps' `settings` or others.

    Receipts hold it, so its form must stay as it is.
    """
    masks = [fingerprint(step.mask) for step in request.steps if step.mask]
    settings = settings or [step.settings.to_document() for step in request.steps]
    reading = request.kind, request.series, request.spacing
    more = filter(None, (request.error_map, request.region))
    choices = [settings, asdict(request.encoding), *reading, *more]
    return digest([fingerprint(request.source, _input_files(request)), masks, choices, request.reads_burst])


def _input_files(request: Request) -> list[Path]:
    """Those of an input folder, without the outputs and receipts that lie in it. Empty if none does."""
    if is_remote(request.source):
        return []
    folder, receipts = request.source.resolve(), map(Receipt, request.outputs)
    written = (resolved(path) for one in receipts for path in (one.file, one.path))
    own = {path for path in written if folder in path.parents}
    return [file for file in files_under(folder) if own.isdisjoint((file, *file.parents))] if own else []
