"""The format of an experiment's file, which docs/experiments.md describes."""

from collections.abc import Iterator
from typing import Annotated, Any, Literal

import pydantic
from pydantic import NonNegativeInt, PositiveFloat, PositiveInt

Name = Annotated[str, pydantic.Field(pattern=r"^\w[\w.-]*$")]  # it names files
Settings = dict[str, Any]
Field = Literal["method", "learning_rate", "rank", "column"]
Selector = dict[Field, list[Any]]
Statistic = Literal[
    "final",
    "best",
    "slope",
    "early_contraction",
    "late_contraction",
    "step_time",
]


class _Model(pydantic.BaseModel):
    model_config = pydantic.ConfigDict(extra="forbid", frozen=True)


class Rows(_Model):
    """A row for each step size and rank.

    Attributes:
        learning_rate: None leaves the method its own.
        published: For each column a value, one for each rank, or None where the paper has no cell.
        columns: The labels of those in which it is run; by default all.
        is_inherited: It belongs to the experiment that this one extends, and is only shown.
    """

    method: str
    learning_rate: PositiveFloat | list[PositiveFloat] | None = None
    rank: PositiveInt | list[PositiveInt] | None = None
    epochs: PositiveInt | None = None
    published: list[str | list[str | None] | None] | None = None
    columns: list[str] | None = None
    is_inherited: bool = False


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
    higher_is_better: bool | None = None
    beside: bool = False
    wrong_share: float = 0.0

    @property
    def maximize(self) -> bool:
        return self.is_accuracy if self.higher_is_better is None else self.higher_is_better

    @property
    def is_accuracy(self) -> bool:
        """Which is shown in percent."""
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
        is_theory: Its settings are those of `study/theory`, and make no run of the harness.
        ranks: Keeps only these ranks of the experiment's rows.
        seconds_per_eec: A rough figure for two CPU cores, for runs that nobody has timed.
    """

    name: Name
    title: str = ""
    caption: str = ""
    seeds: Annotated[list[NonNegativeInt], pydantic.Field(min_length=1)] = [0, 1, 2]
    settings: Settings = {}
    columns: Annotated[list[Column], pydantic.Field(min_length=1)] = [Column(label="objective")]
    seconds_per_eec: PositiveFloat = 0.01
    rows: list[Rows] | None = None
    methods: dict[str, Settings] = {}
    scale: Literal["cpu", "paper"] | None = None
    reduced: bool = False
    stated: bool = False
    tune: bool = False
    alone: bool = False
    is_theory: bool = False
    show_cost: bool = False
    ranks: list[int] | None = None
    instances: Instances | None = None
    style: Annotated[str, pydantic.Field(pattern=r"^\.\d+[efg]$")] = ".4g"

    @property
    def is_as_published(self) -> bool:
        return not (self.reduced or self.stated or self.instances)


class PanelSpec(_Model):
    """The cells of a column that match `only`, or the `best` methods at their best settings.

    Attributes:
        part, column: By default the first.
        metric: By default the column's.
        guides: By a method, the slope of a straight line beside its curve.
    """

    part: str = ""
    column: str | None = None
    metric: str | None = None
    only: Selector = {}
    best: PositiveInt | None = None
    axis: Literal["eec", "step", "rank"] = "eec"
    log_x: bool = False
    guides: dict[str, float] = {}


class FigureSpec(_Model):
    name: Name
    caption: str = ""
    panels: Annotated[list[PanelSpec], pydantic.Field(min_length=1)] = [PanelSpec()]


class Claim(_Model):
    """A rule on the cells `a` and `b`, which must hold for each combination of the fields `by`.

    Attributes:
        control: Cells on which, in place of `a`, the rule must fail.
        beside: A column whose values the evidence gives too.
        caveat: What a reader of the verdict must know.
        narrower: A weaker claim, which is judged too and stands beneath this one.
    """

    text: str
    where: str = ""
    rule: Literal[
        "better",
        "each_better",
        "all_better",
        "not_worse",
        "diverges",
        "larger_steps",
        "close",
        "flat",
        "near",
        "vanishes",
        "at_most",
    ]
    a: Selector
    b: Selector | None = None
    by: list[Field] = []
    value: float = 0.0
    tolerance: float = 0.0
    needs_gpu: bool = False
    control: Selector | None = None
    beside: str | None = None
    caveat: str = ""
    narrower: "Claim | None" = None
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
    """`order` is its place in the report. `extends` names the packaged one that it has taken in."""

    name: str
    title: str = ""
    order: int = 1000
    extends: str | None = None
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
