"""What a run tells its user, on standard error: a bar on a terminal, and plain lines elsewhere."""

import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Protocol

_LINE_SECONDS = 10


class Advance(Protocol):
    def __call__(self, frames: float, *, reused: bool = False) -> None: ...


def format_duration(seconds: float) -> str:
    if seconds < 60:
        return f"{seconds:.1f} s"
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes} min {rest:02d} s" if minutes < 60 else f"{minutes // 60} h {minutes % 60:02d} min"


def printable(text: str) -> str:
    """One line, in which a file's name cannot act on the terminal."""
    return "".join(character if character.isprintable() else repr(character)[1:-1] for character in text)


@dataclass
class _Meter:
    """Counts frames. Those that an earlier run did are no part of the rate."""

    total: float
    unit: str
    done: float = 0.0
    fresh: float = 0.0
    started: float = field(default_factory=time.monotonic)

    def add(self, frames: float, reused: bool) -> None:
        self.done, self.fresh = self.done + frames, self.fresh + frames * (not reused)
        self.total = max(self.total, self.done)  # a container's count is only an estimate

    def __str__(self) -> str:
        count = f"{self.done / self.total:4.0%} {self.done:.0f}/{self.total:.0f} {self.unit}s"
        if not self.fresh:
            return count
        rate = self.fresh / max(time.monotonic() - self.started, 1e-6)
        return f"{count}, {rate:.1f} {self.unit}s/s, {format_duration((self.total - self.done) / rate)} left"


@dataclass(frozen=True)
class Progress:
    """Shows the notes and the stages of a run, and times them."""

    quiet: bool = False
    seconds: dict[str, float] = field(default_factory=dict)  # that each stage has taken
    started: float = field(default_factory=time.monotonic)
    notes: list[str] = field(default_factory=list)  # with the warnings
    warnings: list[str] = field(default_factory=list)

    def say(self, text: str) -> None:
        """A line on how the run is getting on, which is not kept."""
        if not self.quiet:
            print(printable(text), file=sys.stderr, flush=True)

    def note(self, text: str) -> None:
        """What the user should know of the result. Each is told once, and kept."""
        if text not in self.notes:
            self.notes.append(text)
            self.say(f"note: {text}")

    def warn(self, text: str) -> None:
        """A note on why the result may be wrong, which even a quiet run shows."""
        if text not in self.notes:
            self.notes.append(text)
            self.warnings.append(text)
            print(printable(f"warning: {text}"), file=sys.stderr, flush=True)

    def pass_on(self, notes: Iterable[str] = (), warnings: Sequence[str] = ()) -> None:
        """Tell notes and warnings. A warning may stand among the notes too."""
        for text in (*notes, *warnings):
            (self.warn if text in warnings else self.note)(text)

    @property
    def told(self) -> dict[str, list[str]]:
        """The notes and the warnings so far, as a record holds them."""
        return {key: list(own) for key, own in (("notes", self.notes), ("warnings", self.warnings)) if own}

    @contextmanager
    def stage(self, name: str, total: float, unit: str = "frame") -> Iterator[Advance]:
        meter = _Meter(total, unit)
        with (self._bar if sys.stderr.isatty() and not self.quiet else self._lines)(name, meter) as show:

            def advance(frames: float, *, reused: bool = False) -> None:
                meter.add(frames, reused)
                show()

            yield advance
        self.seconds[name] = self.seconds.get(name, 0) + time.monotonic() - meter.started

    @contextmanager
    def _lines(self, name: str, meter: _Meter) -> Iterator[Callable[[], None]]:
        due = time.monotonic() + 1

        def show() -> None:
            nonlocal due
            if time.monotonic() >= due and meter.done < meter.total - 1e-6:
                self.say(f"{name}: {meter}")
                due = time.monotonic() + _LINE_SECONDS

        yield show
        meter.total = meter.done
        self.say(f"{name}: {meter}")

    @contextmanager
    def _bar(self, name: str, meter: _Meter) -> Iterator[Callable[[], None]]:
        from rich import console, progress

        columns = f"{name:9}", progress.BarColumn(bar_width=24), "{task.description}"
        with progress.Progress(*columns, console=console.Console(stderr=True), refresh_per_second=4) as bar:
            task = bar.add_task(str(meter), total=meter.total, completed=int(meter.done))

            def show() -> None:
                bar.update(task, description=str(meter), total=meter.total, completed=meter.done)

            yield show
            meter.total = meter.done
            show()
