"""Makes a problem or an optimizer from the caller's process an option, as a YAML file would."""

import hashlib
import inspect
import re
import sys
import types
from collections.abc import Callable
from typing import Any

from hydra.core.config_store import ConfigStore

_MODULE = "hessavg_objects"
_home = sys.modules.setdefault(_MODULE, types.ModuleType(_MODULE))


def problem_option(problem: Any, digest: str) -> str:
    """The `digest` of its computation gives its comparison a folder of its own."""
    return _store("problem", type(problem).__name__, digest, lambda: problem, {})


def optimizer_option(label: str, build: Callable[..., Any], digest: str, **arguments: Any) -> str:
    def target(**given: Any) -> Any:
        return build(**given)

    target.__signature__ = inspect.signature(build)  # type: ignore[attr-defined]
    return _store("optimizer", label, digest, target, arguments)


def add_option(group: str, option: str, node: dict[str, Any]) -> None:
    """For this process alone."""
    ConfigStore.instance().store(option, node, group)


def is_object(target_path: str) -> bool:
    return target_path.startswith(f"{_MODULE}.")


def _store(
    group: str, name: str, digest: str, target: Callable[..., Any], arguments: dict[str, Any]
) -> str:
    option = f"object_{hashlib.sha256(f'{group} {name} {digest}'.encode()).hexdigest()[:20]}"
    setattr(_home, option, target)
    node = {"_target_": f"{_MODULE}.{option}", "name": re.sub(r"[^\w.-]+", "_", name), **arguments}
    add_option(group, option, node)
    return option
