"""Telling which frames of an input were concealed."""

import itertools
from collections.abc import Sequence

from clearstack.runtime.files.inputs import Input
from clearstack.runtime.progress import Progress

_MOST_RANGES = 20
_CARRIED = "; later frames up to the next key frame may carry the damage"


def tell_concealed(source: Input, numbers: Sequence[int], progress: Progress) -> list[int]:
    """Warn of these frames of a clip, which may be a region. Returns their numbers in the whole input."""
    if not (numbers and source.clip.concealing):
        return []
    first = (source.region and source.region[0].start) or 0
    numbers = [first + number for number in numbers]
    count = f"{len(numbers):,} frame{'s' * (len(numbers) > 1)}"
    carried = _CARRIED * source.clip.concealing.predicted
    name = "standard input" if source.clip.piped else source.path.name
    progress.warn(f"{name} is damaged: concealed {count} ({_ranges(numbers)}){carried}")
    return numbers


def _ranges(numbers: Sequence[int]) -> str:
    runs = itertools.groupby(enumerate(numbers), lambda pair: pair[1] - pair[0])
    spans = ([number for _, number in run] for _, run in runs)
    names = [f"{span[0]}-{span[-1]}" if len(span) > 1 else str(span[0]) for span in spans]
    more = f" and more up to {numbers[-1]}" * (len(names) > _MOST_RANGES)
    return ", ".join(names[:_MOST_RANGES]) + more
