"""Tells a null that means something from one that stands for a missing key.

A run's hash leaves nulls out. So where the argument's own default is not None, its node lists it
under `_nulls_`, which the hash takes in.
"""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

from hessavg.config.targets import locate

# Our own option files write these keys, and their stored hashes have no mark for a null.
_UNMARKED = {
    "warmup_steps": "hessavg.",
    "hessian_batch_size": "hessavg.",
    "b1": "hessavg.adahessian",
}


def mark_nulls(node: Any, group: str, is_in_file: Callable[[str], bool] | None = None) -> Any:
    """`is_in_file` says whether the option's own file has a key of the outermost node."""
    if not isinstance(node, dict):  # the hash keeps all that a list holds
        return node
    defaults, path = _defaults(node, group), node.get("_target_", "")
    unmarked = {key for key, prefix in _UNMARKED.items() if path.startswith(prefix)}
    if is_in_file:
        unmarked = {key for key in unmarked if node.get(key) is None and is_in_file(key)}
    marked = {k: v if k == "harness" else mark_nulls(v, group) for k, v in node.items()}
    if is_in_file:  # a key that was deleted must not pass for its null
        marked |= {key: defaults[key] for key in (unmarked & defaults.keys()) - node.keys()}
    nulls = [
        key
        for key, value in node.items()
        if value is None and key not in unmarked and defaults.get(key, ...) is not None
    ]
    return marked | {"_nulls_": sorted(nulls)} if nulls else marked


def _defaults(node: Mapping[str, Any], group: str) -> dict[str, Any]:
    """An argument that is required counts as None, since it cannot be missing."""
    if "_target_" not in node:
        return {}
    try:
        parameters = inspect.signature(locate(node["_target_"], group)).parameters.values()
    except ValueError:  # a built-in
        return {}
    return {p.name: None if p.default is p.empty else p.default for p in parameters}
