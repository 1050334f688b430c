"""Makes a problem or an optimizer from the caller's process an option, as a YAML file would.

The option's `_target_` has the object's digest in its name, and so the hash of a run has it too.
"""

import copy
import hashlib
import inspect
import re
import sys
import types
import uuid
from collections.abc import Callable
from typing import Any

from hydra.core.config_store import ConfigStore

from hessavg.digests import digest_of

_MODULE = "hessavg_objects"

_home = sys.modules.setdefault(_MODULE, types.ModuleType(_MODULE))
_latest: dict[str, Any] = {}  # an earlier object of the same digest may have changed since


def problem_option(problem: Any, traced: str) -> str:
    """`traced` is its computation, which shows what a digest cannot, such as a file it reads."""
    option = _remember(problem, traced)
    setattr(_home, option, lambda: _own_copy(_latest[option]))
    return _store("problem", option, type(problem).__name__, {})


def optimizer_option(label: str, build: Callable[..., Any], traced: str, **arguments: Any) -> str:
    option = _remember(build, f"{label} {traced}")

    def target(**given: Any) -> Any:
        return _latest[option](**given)

    target.__signature__ = inspect.signature(build)  # type: ignore[attr-defined]
    setattr(_home, option, target)
    return _store("optimizer", option, label, arguments)


def add_option(group: str, option: str, node: dict[str, Any]) -> None:
    """For this process alone."""
    ConfigStore.instance().store(option, node, group)


def is_object(target_path: str) -> bool:
    return target_path.startswith(f"{_MODULE}.")


def _remember(thing: Any, traced: str) -> str:
    digest = digest_of(thing)
    identity = uuid.uuid4().hex if digest.opaque else digest.text + traced
    option = f"object_{hashlib.sha256(identity.encode()).hexdigest()[:20]}"
    _latest[option] = thing
    return option


def _store(group: str, option: str, name: str, arguments: dict[str, Any]) -> str:
    node = {"_target_": f"{_MODULE}.{option}", "name": re.sub(r"[^\w.-]+", "_", name), **arguments}
    add_option(group, option, node)
    return option


def _own_copy(problem: Any) -> Any:
    """Compiled code is kept by a problem's identity, which a dataclass would not have."""
    kind, own = type(problem), copy.copy(problem)
    names = ("__hash__", "__eq__", "__setattr__")
    if any(getattr(kind, name) is not getattr(object, name) for name in names):
        plain = type(kind.__name__, (kind,), {name: getattr(object, name) for name in names})
        object.__setattr__(own, "__class__", plain)
    return own
