"""Inputs of a job whose outputs would share a name."""

from collections import defaultdict
from itertools import combinations
from pathlib import Path
from typing import NamedTuple

from clearstack.jobs.job_file import Job, mistakes, placeholders_in
from clearstack.settings.request import Request
from clearstack.storage.model.errors import some
from clearstack.storage.places.paths import placeholders, resolved

_SIMPLEST_FIRST = "stem", "parent", "name"


class _Claim(NamedTuple):
    """An input's claim on a name."""

    key: str  # of the template that gave it
    name: Path


def clashes_among(path: Path, job: Job, requests: list[Request]) -> dict[Path, str]:
    """The error of each input that clashes. A template that tells no inputs apart is the file's mistake."""
    claims = defaultdict[Path, dict[Path, _Claim]](dict)
    for request in requests:
        names = {"output": request.target, "error_map": request.error_map, "report": request.report}
        for key, name in names.items():
            if name:
                claims[resolved(name)].setdefault(request.source, _Claim(key, name))
    errors: dict[Path, str] = {}
    for rivals in (rivals for rivals in claims.values() if len(rivals) > 1):
        key, name = next(iter(rivals.values()))
        if not any(placeholders_in(job.templates[claim.key]) for claim in rivals.values()):
            raise mistakes(
                path, [f"{key}: several inputs would make {name}: put {{stem}} or {{parent}} in it"]
            )
        advice, sources = _advice(job, rivals), list(map(str, rivals))
        for number, (source, claim) in enumerate(rivals.items()):
            others = some(sources[:number] + sources[number + 1 :])
            errors.setdefault(source, f"{claim.name} would also be made from {others}: {advice}")
    return errors


def _advice(job: Job, rivals: dict[Path, _Claim]) -> str:
    (key, name), *others = rivals.values()
    if any(other.name != name for other in others):
        return "their names lead to one file, so remove the link between them"
    unused = [word for word in _SIMPLEST_FIRST if word not in placeholders_in(job.templates[key])]
    values = list(map(placeholders, rivals))
    for words in (*combinations(unused, 1), *combinations(unused, 2)):
        if len({tuple(own[word] for word in words) for own in values}) == len(rivals):
            return f"rename an input, or put {' and '.join(f'{{{word}}}' for word in words)} in `{key}`"
    return "rename an input, or give each a job with an output of its own"
