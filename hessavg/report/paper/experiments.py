"""The format of the files in experiments/."""

import functools
from collections.abc import Iterator
from typing import Any, Literal

import pydantic
import yaml

from hessavg.files import packaged_folder

Settings = dict[str, Any]
Field = Literal["method", "learning_rate", "rank", "column"]
Selector = dict[Field, list[Any]]
Statistic = Literal[
    "final",
    "best",
    "slope",
    "early_contraction",
    "late_contraction",
    "contraction_slope",
    "step_time",
]


class _Model(pydantic.BaseModel):
    model_config = pydantic.ConfigDict(extra="forbid", frozen=True)


class Rows(_Model):
    """A row for each step size and rank. `published` has an entry for each column: a value, one
    for each rank, or None where the paper has no cell."""

    method: str
    learning_rate: float | list[float]
    rank: int | list[int] | None = None
    epochs: int | None = None
    published: list[str | list[str | None] | None] | None = None


class Column(_Model):
    """What a table shows of each run.

    Attributes:
        beside: It has no published values, and a cell wherever the column before it has one.
        wrong_share: The share of the test rows that the published metric counts as wholly wrong.
    """

    label: str
    settings: Settings = {}
    metric: str = "objective"
    statistic: Statistic = "final"
    parameters: int = 0  # for the planned cost of dense Hessians and exact diagonals
    beside: bool = False
    wrong_share: float = 0.0

    @property
    def maximize(self) -> bool:
        return self.metric == "test_accuracy"

    @property
    def is_value(self) -> bool:
        """Whether it shows the metric itself, and in its own right."""
        return self.statistic in ("final", "best") and not self.beside


class Instances(_Model):
    """Each seed has its own instance of the problem, as the published one cannot be made again.

    The part's rows follow the places of the published ranking. Each is measured against the one at
    the place `reference`: by its ratio at the places `ratios`, and otherwise by its difference.
    """

    reference: int
    ratios: list[int]


class Part(_Model):
    """One table: a scale or a definition of an experiment.

    Attributes:
        rows, methods: In place of the experiment's.
        scale: The SCALE that runs it; None for all.
        reduced: Smaller than the paper's, so never shown beside published values.
        stated: It follows the paper's text, where the published numbers follow the authors' code.
        tune: Only the best step size of each method gets more than the first seed.
        alone: It measures time, so its runs never share the machine.
        ranks: Keeps only these ranks of the experiment's rows.
        seconds_per_eec: A rough figure for two CPU cores, for runs that nobody has timed.
    """

    name: str
    title: str
    caption: str
    seeds: list[int]
    settings: Settings
    columns: list[Column]
    seconds_per_eec: float
    rows: list[Rows] | None = None
    methods: dict[str, Settings] = {}
    scale: Literal["cpu", "paper"] | None = None
    reduced: bool = False
    stated: bool = False
    tune: bool = False
    alone: bool = False
    show_cost: bool = False
    ranks: list[int] | None = None
    instances: Instances | None = None
    style: str = ".2f"

    @property
    def is_as_published(self) -> bool:
        return not (self.reduced or self.stated or self.instances)


class PanelSpec(_Model):
    """The cells of a column that match `only`, or the `best` methods at their best settings."""

    part: str
    column: str | None = None
    only: Selector = {}
    best: int | None = None
    axis: Literal["eec", "step", "rank"] = "eec"
    log_x: bool = False


class FigureSpec(_Model):
    name: str
    caption: str
    panels: list[PanelSpec]


class Claim(_Model):
    """A rule on the cells `a` and `b`, which must hold for each combination of the fields `by`."""

    text: str
    where: str
    rule: Literal[
        "better",
        "each_better",
        "not_worse",
        "diverges",
        "larger_steps",
        "close",
        "flat",
        "near",
        "vanishes",
    ]
    a: Selector
    b: Selector | None = None
    by: list[Field] = []
    value: float = 0.0
    tolerance: float = 0.0
    needs_gpu: bool = False
    remark: str = ""  # on the choice of the rule
    parts: list[str] | None = None  # by default, all of the experiment's


class Cause(_Model):
    """Why these cells differ from the published ones: `shown` by evidence, or only a lead.

    Cells of `another_quantity` than the one computed here never match, however close they come.
    """

    cells: Selector
    shown: bool
    another_quantity: bool = False
    text: str


class Experiment(_Model):
    name: str
    title: str
    about: str = ""
    methods: dict[str, Settings] = {}
    rows: list[Rows] = []
    published_ranking: list[tuple[str, float, str]] = []
    parts: list[Part] = []
    figures: list[FigureSpec] = []
    claims: list[Claim] = []
    causes: list[Cause] = []

    def part_names(self) -> Iterator[str]:
        """Its own parts, and those that its figures draw."""
        yield from (part.name for part in self.parts)
        yield from (panel.part for figure in self.figures for panel in figure.panels)


# In the paper's order, then the two that it lacks.
_NAMES = (
    "quadratic",
    "quadratic_curves",
    "logistic",
    "cifar",
    "cifar_cost",
    "cifar_curves",
    "pde",
    "product_time",
    "rates",
    "probes",
)


@functools.cache
def load_experiments() -> dict[str, Experiment]:
    folder = packaged_folder("experiments")
    return {
        name: Experiment(name=name, **yaml.safe_load((folder / f"{name}.yaml").read_bytes()))
        for name in _NAMES
    }
