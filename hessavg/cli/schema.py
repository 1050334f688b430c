"""The typed schema of a config. The schema of a group is the signature of its `_target_`."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

import pydantic
from pydantic import Field, NonNegativeInt, PositiveFloat, PositiveInt

from hessavg.cli.checking import RULES, checked
from hessavg.cli.targets import arguments_of, signature_model, target_of
from hessavg.sampling.rules import Fraction


class _Section(pydantic.BaseModel):
    model_config = RULES


class Schedule(_Section):
    milestones: list[Fraction]
    factor: PositiveFloat


class Distributed(_Section):
    coordinator: str | None
    processes: PositiveInt | None
    process_id: NonNegativeInt | None

    @pydantic.model_validator(mode="after")
    def _complete(self) -> Self:
        if len({value is None for _, value in self}) > 1:
            raise ValueError("set all of coordinator, processes and process_id, or none")
        if (self.process_id or 0) >= (self.processes or 1):
            raise ValueError("process_id must be less than processes")
        return self


class Wandb(_Section):
    mode: Literal["disabled", "offline", "online"]
    project: str
    entity: str | None


class Config(_Section):
    problem: dict[str, Any]
    optimizer: dict[str, Any]
    sampling: dict[str, Any]
    seed: Annotated[int, Field(ge=0, lt=2**31)]
    epochs: PositiveInt
    eval_every: PositiveInt
    schedule: Schedule
    precision: Literal["float32", "float64"]
    micro_batch_size: PositiveInt
    divergence_factor: Annotated[float, Field(ge=1)]
    devices: PositiveInt | Literal["all"]
    distributed: Distributed
    data_dir: str | None
    results_dir: str
    cache_dir: str
    checkpoint_seconds: Annotated[float, Field(ge=0)]
    force: bool
    wandb: Wandb


class Recipe(_Section):
    """A problem's defaults for other keys, whose values are checked where they land."""

    epochs: Any = None
    eval_every: Any = None
    precision: Any = None
    devices: Any = None
    batch_size: Any = None
    micro_batch_size: Any = None
    b2: Any = None
    rank: Any = None
    learning_rate: dict[str, Any] = {}
    damping: dict[str, Any] = {}
    schedule: dict[Literal["milestones", "factor"], Any] = {}
    geometric: dict[Literal["milestones", "factor", "max_batch_size"], Any] = {}


class Harness(_Section):
    """What the loop must know of an optimizer from outside this package."""

    extra_args: list[Literal["value_fn", "obj_fn", "value", "grad"]] = ["value_fn"]
    hessian_products: NonNegativeInt = 0
    hessian_every: PositiveInt = 1


def validate(raw: dict[str, Any], names: Mapping[str, str]) -> dict[str, Any]:
    """The config with its values checked and normalized, and each group's `name` filled in."""
    config = checked(Config, raw, "")
    checked(Recipe, config["problem"].pop("recipe", {}), "problem.recipe.")
    harness = config["optimizer"].pop("harness", None)
    for group in ("problem", "optimizer", "sampling"):
        values = config[group]
        name = str(values.get("name", names[group]))
        model = signature_model(target_of(values, group), group == "optimizer")
        special = {key: value for key, value in values.items() if key.startswith("_")}
        given = checked(model, arguments_of(values), f"{group}.", f" for {group}={name}")
        config[group] = {"name": name, **special, **given}
    if harness is not None:
        config["optimizer"]["harness"] = checked(Harness, harness, "optimizer.harness.")
    return config
