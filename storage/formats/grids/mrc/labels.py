"""The ten labels of an MRC header: the history of the file, which ends with the record of the run."""

import json
from contextlib import suppress

from clearstack.storage.formats.grids.mrc.header import Header
from clearstack.storage.formats.grids.writing import short_stamp
from clearstack.storage.model.clip import STAMP, Clip

_COUNT, _WIDTH = 10, 80
_MOST_KEPT = 6  # of the input's, beside a record


def label(header: Header, clip: Clip) -> None:
    """The record runs on from label to label, and takes the place of an earlier one."""
    fields = header.fields
    labels = [text for text in fields["label"][: max(int(fields["nlabl"]), 0)] if text.strip()]
    if clip.stamp:
        labels = _without_record(labels)[:_MOST_KEPT]
        record = short_stamp(clip, (_COUNT - len(labels)) * _WIDTH).encode()
        labels += [record[start : start + _WIDTH] for start in range(0, len(record), _WIDTH)]
    fields["nlabl"] = len(labels)
    fields["label"] = [text.ljust(_WIDTH) for text in labels] + [b""] * (_COUNT - len(labels))


def _without_record(labels: list[bytes]) -> list[bytes]:
    text = b"".join(one.ljust(_WIDTH) for one in labels).decode("latin-1")
    with suppress(ValueError):  # if there is none
        start = text.index(STAMP + "{")
        _, stop = json.JSONDecoder().raw_decode(text, start + len(STAMP))
        return labels[: start // _WIDTH] + labels[-(-stop // _WIDTH) :]
    return labels
