"""The terminal: messages and progress bars, on standard error."""

import importlib
import time
from collections.abc import Callable
from typing import Any

from rich import progress
from rich.console import Console

# Without markup, brackets in a user's file name stay text.
_console = Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)

_REDRAW_SECONDS = 0.2

_forward: Callable[[str, str | None, bool], None] | None = None
_said: set[str] = set()


def forward_to(receiver: Callable[[str, str | None, bool], None]) -> None:
    """In a worker, hands messages to the process that owns the terminal and its progress bar."""
    global _forward
    _forward = receiver


def say(message: str, style: str | None = None, once: bool = False) -> None:
    if _forward:
        _forward(message, style, once)
    elif not (once and message in _said):
        _console.print(message, style=style)
        if once:
            _said.add(message)


def say_once(message: str) -> None:
    """For what each job of a command would repeat."""
    say(message, once=True)


def forget() -> None:
    """Starts a new command, which says everything again."""
    _said.clear()


def warn(message: str, once: bool = False) -> None:
    say(f"Warning: {message}", "yellow", once)


def complain(message: str) -> None:
    say(f"Error: {message}", "red")


def is_terminal() -> bool:
    return (_console.is_terminal or _console.is_jupyter) and not _forward


class _NotebookBar(progress.Progress):
    """Redraws one output of the cell. Rich's own bar needs ipywidgets, which a kernel may lack."""

    _output: Any = None
    _due = 0.0

    def start(self) -> None:
        pass

    def update(self, *arguments: Any, **changes: Any) -> None:
        super().update(*arguments, **changes)
        self._redraw()

    def advance(self, *arguments: Any, **changes: Any) -> None:
        super().advance(*arguments, **changes)
        self._redraw()

    def _redraw(self) -> None:
        if time.monotonic() >= self._due:
            self._due, table = time.monotonic() + _REDRAW_SECONDS, self.make_tasks_table(self.tasks)
            if self._output:
                self._output.update(table)
            else:
                ipython = importlib.import_module("IPython.display")
                self._output = ipython.display(table, display_id=True)

    def stop(self) -> None:
        if self._output:
            self._output.update({"text/plain": ""}, raw=True)


def progress_bar() -> progress.Progress:
    """A bar that vanishes when done, and stays out of log files."""
    return (_NotebookBar if _console.is_jupyter else progress.Progress)(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeRemainingColumn(),
        progress.TextColumn("left"),
        console=_console,
        transient=True,
        speed_estimate_period=600,  # runs differ in speed, so a short window would swing
        disable=not is_terminal(),
    )


def duration(seconds: float) -> str:
    for unit, length in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 1.5 * length:
            return f"{seconds / length:,.1f} {unit}"
    return f"{seconds:.0f} seconds" if seconds >= 1.5 else "a second"
