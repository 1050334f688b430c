"""Checks values against a model, and words the first fault in terms of config keys."""

import difflib
from typing import Any

import pydantic

from hessavg.errors import InputError

RULES = pydantic.ConfigDict(
    extra="forbid", allow_inf_nan=False, coerce_numbers_to_str=True, protected_namespaces=()
)


class Section(pydantic.BaseModel):
    model_config = RULES | {"frozen": True}


def checked(
    model: type[pydantic.BaseModel], values: Any, prefix: str, owner: str = ""
) -> dict[str, Any]:
    """The given `values`, normalized. `prefix` and `owner` place them in the config."""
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
