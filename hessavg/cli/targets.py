"""The function or class that a group's `_target_` names, and the schema of its arguments."""

import functools
import inspect
import pkgutil
import typing
from collections.abc import Callable, Mapping
from typing import Annotated, Any

import pydantic
from pydantic import Field, PositiveFloat

from hessavg.cli.checking import RULES
from hessavg.errors import InputError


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
def signature_model(target: Callable[..., Any], optimizer: bool) -> type[pydantic.BaseModel]:
    """The arguments that YAML may give `target`. The harness supplies `folders` and `key`."""
    try:
        hints = typing.get_type_hints(
            target.__init__ if inspect.isclass(target) else target, include_extras=True
        )
    except NameError:
        hints = {}
    fields: dict[str, Any] = {}
    rules = RULES.copy()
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
