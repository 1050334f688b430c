"""The folder of one invocation. Each job notes its outcome there, wherever it ran."""

from pathlib import Path
from typing import Any, NamedTuple

from hessavg.files import read_json, write_json

FORMAT = 1


class Outcome(NamedTuple):
    """A job's resolved config, the name of its run if it got one, and why it failed if it did."""

    config: dict[str, Any]
    run: str | None
    error: str | None


def write_outcome(sweep: Path, job: str, outcome: Outcome) -> None:
    write_json(sweep / "jobs" / f"{job}.json", {"format": FORMAT, **outcome._asdict()})


def read_outcomes(sweep: Path) -> list[Outcome]:
    paths = sorted(sweep.glob("jobs/*.json"), key=lambda path: (len(path.name), path.name))
    contents = (read_json(path, FORMAT) for path in paths)
    return [Outcome(*(content[field] for field in Outcome._fields)) for content in contents]
