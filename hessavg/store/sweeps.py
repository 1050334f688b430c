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
    reused: bool = False


def write_outcome(sweep: Path, job: int, outcome: Outcome) -> None:
    write_json(sweep / "jobs" / f"{job}.json", {"format": FORMAT, **outcome._asdict()})


def read_outcome(sweep: Path, job: int) -> Outcome | None:
    path = sweep / "jobs" / f"{job}.json"
    if not path.exists():
        return None
    content = read_json(path, FORMAT)
    return Outcome(**{field: content[field] for field in Outcome._fields if field in content})
