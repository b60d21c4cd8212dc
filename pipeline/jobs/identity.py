"""What tells whether an input and the steps are still those that made an output.

Receipts hold both digests, so their forms must stay as they are.
"""

import os
from dataclasses import asdict
from pathlib import Path
from typing import Any

from clearstack.settings.request import Request
from clearstack.storage.outputs.receipts import Receipt
from clearstack.storage.places.fingerprints import digest, files_under, fingerprint, status_digest
from clearstack.storage.places.paths import is_remote, resolved, split_dataset


def identity(request: Request) -> str:
    """A digest of all that decides the outputs, wherever the files lie and whoever owns them."""
    masks = [fingerprint(step.mask) for step in request.steps if step.mask]
    choices = [*_choices(request), bool(request.error_map), request.region]
    return digest([fingerprint(request.source, _chosen_files(request)), masks, choices, request.reads_burst])


def quick_identity(request: Request, settings: list[dict[str, Any]] | None = None) -> str:
    """The same by paths, sizes and times alone, with the steps' `settings` or others."""
    masks = [status_digest(step.mask) for step in request.steps if step.mask]
    choices = [*_choices(request, settings), *filter(None, (request.error_map, request.region))]
    return digest(
        [status_digest(request.source, _chosen_files(request)), masks, choices, request.reads_burst]
    )


def input_files(request: Request) -> list[str]:
    """All files of a local input, without the request's outputs and receipts that lie in it."""
    own = tuple(f"{path}{os.sep}" for path in _outputs_inside(request))
    files = files_under(split_dataset(request.source)[0])
    return [file for file in files if not f"{file}{os.sep}".startswith(own)]


def _choices(request: Request, settings: list[dict[str, Any]] | None = None) -> list[Any]:
    settings = settings or [step.settings.to_document() for step in request.steps]
    return [settings, asdict(request.encoding), request.kind, request.series, request.spacing]


def _chosen_files(request: Request) -> list[str]:
    """Empty where all of the input's files count."""
    return input_files(request) if _outputs_inside(request) else []


def _outputs_inside(request: Request) -> list[Path]:
    if is_remote(request.source) or not request.source.is_dir():
        return []
    folder, receipts = request.source.resolve(), map(Receipt, request.outputs)
    written = (resolved(path) for one in receipts for path in (one.file, one.path))
    return [request.source / path.relative_to(folder) for path in written if folder in path.parents]
