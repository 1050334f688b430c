"""The terminal: messages and progress bars, on standard error."""

from rich import progress
from rich.console import Console

# Without markup, brackets in a user's file name stay text.
_console = Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)


def say(message: str) -> None:
    _console.print(message)


def warn(message: str) -> None:
    _console.print(f"Warning: {message}", style="yellow")


def complain(message: str) -> None:
    _console.print(f"Error: {message}", style="red")


def progress_bar(visible: bool = True) -> progress.Progress:
    """A bar that vanishes when done, and stays out of log files."""
    return progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeRemainingColumn(),
        console=_console,
        transient=True,
        disable=not (visible and _console.is_terminal),
    )


def duration(seconds: float) -> str:
    for unit, length in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 1.5 * length:
            return f"{seconds / length:,.1f} {unit}"
    return f"{seconds:.0f} seconds"
