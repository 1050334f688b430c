"""The record of a comparison: small enough to commit, and enough for its table and its page."""

from pathlib import Path

import pydantic

from hessavg.errors import InputError
from hessavg.files import read_json, strict_json, write_text

# Version 2 lacks the notes and each rerun's `objective`; version 1 also `seed` and `setup`.
FORMAT = 3


class Trial(pydantic.BaseModel):
    """The tried settings, and the final value that chose among them; None if it did not finish."""

    settings: dict[str, int | float]
    value: float | None
    seed: int | None = None


class Rerun(pydantic.BaseModel):
    """The winner on one fresh seed.

    A finished run has a value at the start and at each mark, and its last training `objective`.
    """

    seed: int
    status: str
    values: list[float] = []
    seconds: list[float] = []
    objective: float | None = None


class MethodRecord(pydantic.BaseModel):
    """One method on one problem.

    Attributes:
        settings: The winner's tuned settings, or None if no trial finished.
        edges: The settings in which the winner has the lowest or the highest value tried.
        fault: Why runs failed, if any did.
        setup: What it has besides its optimizer, such as its batch.
    """

    label: str
    optimizer: str
    trials: list[Trial]
    settings: dict[str, int | float] | None
    edges: list[str]
    command: str
    reruns: list[Rerun]
    fault: str | None = None
    setup: str = ""


class ProblemRecord(pydantic.BaseModel):
    """All methods on one problem.

    Attributes:
        metric: What is reported.
        criterion: What the trials were chosen by.
        resolution: On a convex problem, a `metric` this close to its minimum has reached it.
        origin: The hardware and versions that made the runs.
        notes: On the default methods that were left out.
        data_notes: How the data was read.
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
    notes: list[str] = []
    data_notes: str = ""
    methods: list[MethodRecord] = pydantic.Field(
        serialization_alias="entries", validation_alias=pydantic.AliasChoices("entries", "methods")
    )


def read_comparison(folder: Path) -> dict[str, ProblemRecord]:
    path = folder / "comparison.json"
    if not path.exists():
        return {}
    try:
        records = [ProblemRecord(**content) for content in read_json(path, FORMAT)["contests"]]
    except (pydantic.ValidationError, KeyError) as error:
        raise InputError(f"{path} is damaged. Delete it and repeat the command.") from error
    return {record.name: record for record in records}


def write_comparison(folder: Path, records: list[ProblemRecord]) -> None:
    content = {"format": FORMAT, "contests": [r.model_dump(by_alias=True) for r in records]}
    write_text(folder / "comparison.json", strict_json(content) + "\n")
