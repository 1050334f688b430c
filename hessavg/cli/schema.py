"""The typed schema of a config. The schema of a group is the signature of its `_target_`."""

import difflib
import functools
import inspect
import pkgutil
import typing
from collections.abc import Callable, Mapping
from typing import Annotated, Any, Literal, Self

import pydantic
from pydantic import Field, NonNegativeInt, PositiveFloat, PositiveInt

from hessavg.errors import InputError
from hessavg.sampling.rules import Fraction

_RULES = pydantic.ConfigDict(
    extra="forbid", allow_inf_nan=False, coerce_numbers_to_str=True, protected_namespaces=()
)


class _Section(pydantic.BaseModel):
    model_config = _RULES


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
        model = _signature_model(target_of(values, group), group == "optimizer")
        special = {key: value for key, value in values.items() if key.startswith("_")}
        given = checked(model, arguments_of(values), f"{group}.", f" for {group}={name}")
        config[group] = {"name": name, **special, **given}
    if harness is not None:
        config["optimizer"]["harness"] = checked(Harness, harness, "optimizer.harness.")
    return config


def arguments_of(group: Mapping[str, Any]) -> dict[str, Any]:
    """The keys of a group that are arguments of its target."""
    return {
        k: v for k, v in group.items() if not k.startswith("_") and k not in ("name", "harness")
    }


def target_of(group: Mapping[str, Any], key: str) -> Callable[..., Any]:
    if "_target_" not in group:
        raise InputError(f"The {key}'s YAML file needs _target_, the import path of its code.")
    return _locate(group["_target_"], key)


@functools.cache
def _locate(path: str, key: str) -> Callable[..., Any]:
    try:
        return pkgutil.resolve_name(path)
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(
            f"{key}._target_={path} cannot be imported: {error}. Check the "
            "name, and put its file in the working folder or beside its YAML file."
        ) from error


@functools.cache
def _signature_model(target: Callable[..., Any], optimizer: bool) -> type[pydantic.BaseModel]:
    try:
        hints = typing.get_type_hints(
            target.__init__ if inspect.isclass(target) else target, include_extras=True
        )
    except NameError:
        hints = {}
    fields: dict[str, Any] = {}
    rules = _RULES.copy()
    for name, parameter in inspect.signature(target).parameters.items():
        if parameter.kind is parameter.VAR_KEYWORD:
            rules["extra"] = "allow"
        elif parameter.kind is not parameter.VAR_POSITIONAL and name != "folders":
            default = ... if parameter.default is parameter.empty else parameter.default
            kind = (
                _optimizer_type(name, default) if optimizer else _plain_type(hints.get(name, Any))
            )
            fields[name] = kind, (None if optimizer and name == "key" else default)
    return pydantic.create_model("Arguments", __config__=rules, **fields)


def _plain_type(hint: Any) -> Any:
    """The hint if YAML can express it; an object comes as a nested `_target_`, unchecked."""
    try:
        pydantic.TypeAdapter(hint)
    except pydantic.PydanticUserError:
        return Any
    return hint


def _optimizer_type(name: str, default: Any) -> Any:
    """Optax annotates numbers as arrays, so a name or a default says more than the hint."""
    kind: Any
    if name == "learning_rate":
        kind = PositiveFloat
    elif name in ("b1", "b2", "momentum"):
        kind = Annotated[float, Field(ge=0, lt=1)]
    elif isinstance(default, float):
        kind = float
    else:
        return bool if isinstance(default, bool) else Any
    nested = kind | dict  # a `_target_` of its own, such as a schedule
    return nested if default is ... else nested | None


def checked(
    model: type[pydantic.BaseModel], values: Any, prefix: str, owner: str = ""
) -> dict[str, Any]:
    try:
        return model.model_validate(values).model_dump(mode="json", exclude_unset=True)
    except pydantic.ValidationError as error:
        first, *others = error.errors()
    # Within a union, the place ends with the name of the alternative.
    place: list[str] = []
    node = values
    for part in first["loc"]:
        if not isinstance(node, dict) or (place and part not in node):
            break
        place.append(str(part))
        node = node.get(part)
    key = prefix + ".".join(place)
    if first["type"] == "extra_forbidden":
        known = list(model.model_fields) if len(place) == 1 else []
        close = difflib.get_close_matches(place[-1], known, 1)
        hint = f" Did you mean {prefix}{close[0]}?" if close else f" Known: {', '.join(known)}."
        raise InputError(f"{key} is not a key{owner}.{hint if known else ''}")
    if first["type"] == "missing":
        raise InputError(f"{key} is missing{owner}. Give it a value.")
    same = [
        e
        for e in others
        if e["type"] == "literal_error" and e["loc"][:-1] == first["loc"][:-1] != ()
    ]
    reason = ", or ".join(e["msg"].removeprefix("Input should be ") for e in (first, *same))
    if first["type"] == "value_error":
        raise InputError(f"{key}: {reason.removeprefix('Value error, ')}.")
    raise InputError(f"{key} must be {reason}; got {first['input']!r}.")
