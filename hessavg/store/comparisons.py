"""The record of a comparison: small enough to commit, and enough for its table and its page."""

from pathlib import Path
from typing import Any

import pydantic

from hessavg.errors import InputError
from hessavg.files import read_json, strict_json, write_text

FORMAT = 1


class Trial(pydantic.BaseModel):
    """The tried settings, and the final value that chose among them; None if it did not finish."""

    settings: dict[str, float]
    value: float | None


class Rerun(pydantic.BaseModel):
    """The winner on one fresh seed. A finished run has a value at the start and at each mark."""

    seed: int
    status: str
    values: list[float] = []
    seconds: list[float] = []


class MethodRecord(pydantic.BaseModel):
    """One method on one problem.

    Attributes:
        settings: The winner's tuned settings, or None if no trial finished.
        edges: The settings in which the winner has the lowest or the highest value tried.
        fault: Why runs failed, if any did.
    """

    label: str
    optimizer: str
    trials: list[Trial]
    settings: dict[str, float] | None
    edges: list[str]
    command: str
    reruns: list[Rerun]
    fault: str | None = None


class ProblemRecord(pydantic.BaseModel):
    """All methods on one problem.

    Attributes:
        metric: What is reported.
        criterion: What the trials were chosen by.
        resolution: Differences in `metric` below this are rounding.
        origin: The hardware and versions that made the runs.
    """

    name: str
    description: str
    reduced: bool
    budget: float
    metric: str
    criterion: str
    maximize: bool
    resolution: float
    origin: str
    entries: list[MethodRecord]


def read_comparison(folder: Path) -> dict[str, ProblemRecord]:
    path = folder / "comparison.json"
    if not path.exists():
        return {}
    try:
        contests = [ProblemRecord(**content) for content in read_json(path, FORMAT)["contests"]]
    except (pydantic.ValidationError, KeyError) as error:
        raise InputError(f"{path} is damaged. Delete it and repeat the command.") from error
    return {contest.name: contest for contest in contests}


def write_comparison(folder: Path, contests: list[ProblemRecord]) -> None:
    content: dict[str, Any] = {"format": FORMAT, "contests": [c.model_dump() for c in contests]}
    write_text(folder / "comparison.json", strict_json(content) + "\n")
