"""One progress bar for all the runs of a command."""

import contextlib
import time
from collections.abc import Callable, Iterator

from hessavg import console

_LOG_SECONDS = 60.0  # between lines, where there is no terminal


@contextlib.contextmanager
def showing_progress(title: str, count: int) -> Iterator[Callable[[int, float | None], None]]:
    """Gives a function of a job's number and its fraction done, which is None at its end."""
    running: dict[int, float] = {}
    ended, started = 0, time.monotonic()
    logged = started
    with console.progress_bar() as bar:
        line = bar.add_task(title, total=count)

        def update(job: int, fraction: float | None) -> None:
            nonlocal ended, logged
            if fraction is None:
                running.pop(job, None)
                ended += 1
            else:
                running[job] = fraction
            done, now = ended + sum(running.values()), time.monotonic()
            text = f"{title}: {ended:,} of {count:,} runs" if count > 1 else title
            if console.is_terminal():
                bar.update(line, completed=done, description=text)
            elif done and now - logged > _LOG_SECONDS:
                logged, left = now, (now - started) * (count - done) / done
                console.say(f"{text}, {done / count:.0%}, about {console.duration(left)} left")

        yield update
