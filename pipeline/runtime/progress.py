"""What a run tells its user, on standard error: a bar on a terminal, and plain lines elsewhere."""

import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, Protocol, TextIO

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


def write_line(text: str, stream: TextIO) -> None:
    """In one piece, since several inputs may speak at once."""
    stream.write(f"{printable(text)}\n")
    stream.flush()


@dataclass
class _Meter:
    """Counts frames. Those that an earlier run did are no part of the rate."""

    total: float
    unit: str
    endless: bool = False  # whether the total is only what is done, since the input does not tell it
    done: float = 0.0
    fresh: float = 0.0
    started: float = field(default_factory=time.monotonic)

    def add(self, frames: float, reused: bool) -> None:
        self.done, self.fresh = self.done + frames, self.fresh + frames * (not reused)
        self.total = max(self.total, self.done)  # a container's count is only an estimate

    def __str__(self) -> str:
        count = f"{self.done / self.total:4.0%} {self.done:.0f}/{self.total:.0f} {self.unit}s"
        count = f"{self.done:.0f} {self.unit}s" if self.endless else count
        if not self.fresh:
            return count
        rate = self.fresh / max(time.monotonic() - self.started, 1e-6)
        left = f", {format_duration((self.total - self.done) / rate)} left" * (not self.endless)
        return f"{count}, {rate:.1f} {self.unit}s/s{left}"


Listener = Callable[[dict[str, Any]], None]  # of events, each with its kind under "event"


@dataclass(frozen=True)
class Progress:
    """Shows the notes and the stages of a run, times them, and passes all on to its listeners."""

    quiet: bool = False
    listeners: Sequence[Listener] = ()
    label: str = ""  # that starts its lines, where several inputs are at work
    seconds: dict[str, float] = field(default_factory=dict)  # that each stage has taken
    started: float = field(default_factory=time.monotonic)
    notes: list[str] = field(default_factory=list)  # with the warnings
    warnings: list[str] = field(default_factory=list)
    mute: bool = False  # even of warnings

    def tell(self, event: str, **facts: Any) -> None:
        for listener in self.listeners:
            listener({"event": event, **({"input": self.label} if self.label else {}), **facts})

    def say(self, text: str) -> None:
        """A line on how the run is getting on, which is not kept."""
        self.tell("message", text=text)
        self._show(text)

    def note(self, text: str) -> None:
        """What the user should know of the result. Each is told once, and kept."""
        if text not in self.notes:
            self.notes.append(text)
            self.tell("note", text=text)
            self._show(f"note: {text}")

    def warn(self, text: str) -> None:
        """A note on why the result may be wrong, which even a quiet run shows."""
        if text not in self.notes:
            self.notes.append(text)
            self.warnings.append(text)
            self.tell("warning", text=text)
            self._show(f"warning: {text}", always=True)

    def muted(self) -> "Progress":
        """A copy whose further notes no one hears."""
        return Progress(notes=list(self.notes), warnings=list(self.warnings), mute=True)

    def _show(self, text: str, *, always: bool = False) -> None:
        if (always or not self.quiet) and not self.mute:
            write_line(f"{self.label}: {text}" if self.label else text, sys.stderr)

    def pass_on(self, notes: Iterable[str] = (), warnings: Sequence[str] = ()) -> None:
        """Tell notes and warnings. A warning may stand among the notes too."""
        for text in (*notes, *warnings):
            (self.warn if text in warnings else self.note)(text)

    @property
    def told(self) -> dict[str, list[str]]:
        """The notes and the warnings so far, as a record holds them."""
        return {key: list(own) for key, own in (("notes", self.notes), ("warnings", self.warnings)) if own}

    @contextmanager
    def timed(self, name: str) -> Iterator[None]:
        started = time.monotonic()
        yield
        self.seconds[name] = self.seconds.get(name, 0) + time.monotonic() - started

    @contextmanager
    def stage(self, name: str, total: float | None, unit: str = "frame") -> Iterator[Advance]:
        meter = _Meter(total or 1, unit, total is None)
        alone = sys.stderr.isatty() and not self.quiet and not self.label

        def tell() -> None:
            self.tell(
                "progress", stage=name, done=round(meter.done, 3), total=round(meter.total, 3), unit=unit
            )

        with self.timed(name), (self._bar if alone else self._lines)(name, meter) as show:

            def advance(frames: float, *, reused: bool = False) -> None:
                meter.add(frames, reused)
                tell()
                show()

            tell()
            yield advance
            if round(meter.done, 3) < meter.total:
                meter.total = meter.done
                tell()

    @contextmanager
    def _lines(self, name: str, meter: _Meter) -> Iterator[Callable[[], None]]:
        due = time.monotonic() + 1

        def show() -> None:
            nonlocal due
            if time.monotonic() >= due and (meter.endless or meter.done < meter.total - 1e-6):
                self._show(f"{name}: {meter}")
                due = time.monotonic() + _LINE_SECONDS

        yield show
        self._show(f"{name}: {meter}")

    @contextmanager
    def _bar(self, name: str, meter: _Meter) -> Iterator[Callable[[], None]]:
        from rich import console, progress

        columns = f"{name:9}", "" if meter.endless else progress.BarColumn(bar_width=24), "{task.description}"
        with progress.Progress(*columns, console=console.Console(stderr=True), refresh_per_second=4) as bar:
            task = bar.add_task(str(meter), total=meter.total, completed=int(meter.done))

            def show() -> None:
                bar.update(task, description=str(meter), total=meter.total, completed=meter.done)

            yield show
            show()
