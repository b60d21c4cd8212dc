"""Between a timecode's label, such as 10:20:30;05, and the count of frames that it stands for."""

import re
from fractions import Fraction

from clearstack.storage.model.clip import Timecode

_LABEL = re.compile(r"(\d+):(\d\d):(\d\d)([:;.,])(\d+)")


def parsed(label: str, rate: Fraction) -> Timecode | None:
    if not (found := _LABEL.fullmatch(label.strip())):
        return None
    hours, minutes, seconds, frame = map(int, found.group(1, 2, 3, 5))
    base, minutes = _base(rate), 60 * hours + minutes
    dropped = _dropped(base) if found[4] != ":" else 0
    count = (60 * minutes + seconds) * base + min(frame, base - 1)
    return Timecode(count - dropped * (minutes - minutes // 10), bool(dropped))


def label(timecode: Timecode, rate: Fraction, shown_at: Fraction) -> str:
    """For frames that were counted at one rate, and are shown at another."""
    count, base = timecode.frames, _base(rate)
    if dropped := timecode.drops * _dropped(base):
        tens, rest = divmod(count, 600 * base - 9 * dropped)
        count += dropped * (9 * tens + max(rest - dropped, 0) // (60 * base - dropped))
    seconds, frame = divmod(count, base)
    mark = ";" if dropped and _dropped(_base(shown_at)) else ":"
    clock = f"{seconds // 3600 % 24:02}:{seconds // 60 % 60:02}:{seconds % 60:02}"
    return f"{clock}{mark}{frame * _base(shown_at) // base:02}"


def _base(rate: Fraction) -> int:
    return max(round(rate), 1)


def _dropped(base: int) -> int:
    """The labels that drop-frame counting skips in each minute but every tenth."""
    return 0 if base % 30 else base // 15
