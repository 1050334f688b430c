"""Tells whether a user's Python object has changed, by a digest of all that it refers to.

Pickle walks the object, and nothing is ever unpickled. A user's functions, classes and modules
count by their content: code, defaults, closures, and the globals that the code names. Installed
libraries count by their names and versions.
"""

import functools
import hashlib
import pickle
import site
import sys
import sysconfig
import types
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

_BOOKKEEPING = {"_abc_impl", "__dict__", "__weakref__", "__firstlineno__", "__slotnames__"}
_BOOKKEEPING |= {"__dataclass_fields__", "__annotations__", "__annotate_func__", "__doc__"}


class Digest(NamedTuple):
    """`opaque` has the objects whose content cannot be read, which count by their identity."""

    text: str
    opaque: tuple[Any, ...]


def digest_of(thing: Any) -> Digest:
    walker = _Walker()
    try:
        walker.dump(thing)
    except Exception:  # an object's own pickling may raise anything
        return Digest(f"unreadable {id(thing)}", (thing,))
    return Digest(walker.hash.hexdigest()[:32], tuple(walker.opaque))


class _Walker(pickle.Pickler):
    def __init__(self) -> None:
        self.hash, self.opaque = hashlib.sha256(), list[Any]()
        super().__init__(types.SimpleNamespace(write=self.hash.update), protocol=5)

    def persistent_id(self, thing: Any) -> Any:
        """For values that pickle would tell apart by their identity or their order."""
        if type(thing) is str:
            return thing.encode(errors="surrogatepass")
        if type(thing) in (set, frozenset) and all(type(x) in (str, int) for x in thing):
            return repr(sorted(map(repr, thing))).encode()
        if hasattr(type(thing), "__array__") and (array := _as_array(thing)) is not None:
            content = hashlib.sha256(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
            return f"{type(thing)}{array.dtype}{array.shape}{content.hexdigest()}".encode()
        return None

    def reducer_override(self, thing: Any) -> Any:
        if thing is list:
            return NotImplemented
        try:
            content = _content(thing)
        except Exception:
            self.opaque.append(thing)
            content = id(thing)
        # As the state of an object, it is written after the object itself, so cycles end.
        return NotImplemented if content is None else (list, (), [content])


def _content(thing: Any) -> Any:
    """What stands for `thing`; None if pickle's own form will do."""
    if isinstance(thing, types.ModuleType):
        if _is_installed(thing.__name__):
            return thing.__name__, _version(thing.__name__)
        return {k: v for k, v in vars(thing).items() if not k.startswith("__")}
    if isinstance(thing, types.CodeType):
        shape = thing.co_argcount, thing.co_kwonlyargcount, thing.co_flags, thing.co_varnames
        return thing.co_code, thing.co_exceptiontable, thing.co_consts, thing.co_names, shape
    if isinstance(thing, types.FunctionType):
        cells = [cell.cell_contents for cell in thing.__closure__ or ()]
        own = cells, thing.__defaults__, thing.__kwdefaults__
        if _is_installed(home := thing.__globals__.get("__name__", "")):
            is_local = "<locals>" in thing.__code__.co_qualname and _is_exported(thing) is False
            return home, thing.__code__.co_qualname, _version(home), own if is_local else None
        names = sorted(set(_names(thing.__code__)) & thing.__globals__.keys())
        return thing.__code__, own, vars(thing), {name: thing.__globals__[name] for name in names}
    if isinstance(thing, type):
        if _is_installed(thing.__module__) and "<locals>" not in thing.__qualname__:
            return thing.__module__, thing.__qualname__, _version(thing.__module__)
        members = {k: v for k, v in vars(thing).items() if k not in _BOOKKEEPING}
        return thing.__name__, thing.__bases__, members
    if isinstance(thing, types.MethodType):
        return thing.__func__, thing.__self__
    if isinstance(thing, property):
        return thing.fget, thing.fset
    if isinstance(thing, functools.cached_property):
        return thing.func
    if isinstance(thing, types.MappingProxyType):
        return dict(thing)
    if _is_exported(thing):
        return thing.__module__, thing.__name__, _version(thing.__module__)
    if hasattr(type(thing), "lower") and hasattr(thing, "__wrapped__"):  # a function under jit
        return "jit", thing.__wrapped__
    if isinstance(thing, staticmethod | classmethod | type(_is_installed)):
        return type(thing), thing.__wrapped__
    reduced = thing.__reduce_ex__(5)
    return reduced if isinstance(reduced, str) else [*reduced[:3], *map(_listed, reduced[3:5])]


def _listed(items: Any) -> list[Any]:
    return list(items or ())


def _as_array(thing: Any) -> np.ndarray | None:
    """Of NumPy's and JAX's arrays. A table has labels besides its values, so it is not one."""
    if not hasattr(thing, "dtype") or hasattr(thing, "index") or hasattr(thing, "mask"):
        return None
    try:
        array = np.asarray(thing)
    except TypeError:  # a random key
        return None
    return None if array.dtype.hasobject else array


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)


def _is_exported(thing: Any) -> bool:
    """Whether an installed module has this very object under its name."""
    home, name = getattr(thing, "__module__", None), getattr(thing, "__name__", None)
    if not (isinstance(home, str) and isinstance(name, str) and _is_installed(home)):
        return False
    return getattr(sys.modules[home], name, None) is thing


@functools.cache
def _is_installed(name: str) -> bool:
    if name not in sys.modules or name == "__main__":
        return False
    file = getattr(sys.modules[name], "__file__", None)
    if file is None:
        return name.partition(".")[0] in (*sys.stdlib_module_names, "jaxlib")
    libraries = [*site.getsitepackages(), site.getusersitepackages(), sysconfig.get_path("stdlib")]
    return any(map(Path(file).is_relative_to, [*libraries, str(Path(__file__).parent)]))


def _version(name: str) -> str:
    return str(vars(sys.modules.get(name.partition(".")[0], sys)).get("__version__"))
