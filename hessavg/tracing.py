"""Tells whether two functions compute the same, by what JAX traces from them.

A trace has every operation and every constant, wherever the function got them from: a closure, a
global, another module, a file or the environment. It cannot see into a callback.
"""

import dataclasses
import functools
import hashlib
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

# The flags of JAX that change a result without showing in a trace, with their defaults.
_FLAGS = {
    "jax_threefry_partitionable": True,
    "jax_default_prng_impl": "threefry2x32",
    "jax_random_seed_offset": 0,
    "jax_default_matmul_precision": None,
}
# An operation's name is for people, and the kind of a random key is part of its type.
_INCIDENTAL = ("name", "impl")
_MESHES = jax.sharding.Mesh, jax.sharding.AbstractMesh  # callable only to serve as decorators


class TracedConstantError(Exception):
    """The function closes over a value that is itself being traced."""


class Trace(NamedTuple):
    """What a function computes.

    Attributes:
        digest: Of its operations and constants. It is the same in every process.
        callbacks: The Python objects that it calls as it runs, which the digest leaves out.
        has_rules: Whether it has derivative rules of its own, which show only in a derivative.
    """

    digest: str
    callbacks: tuple[Any, ...] = ()
    has_rules: bool = False


def trace_of(function: Callable[..., Any], *arguments: Any) -> Trace:
    """Only the shapes and types of the `arguments` count."""
    # JAX keeps traces by the function's identity, so it gets a function that it has not seen.
    jaxpr = jax.make_jaxpr(lambda *given: function(*given))(*arguments)
    reader = _Reader()
    digest = reader.digest(jaxpr)
    return Trace(digest, tuple(reader.callbacks), reader.has_rules)


def joined(traces: Iterable[Trace]) -> Trace:
    digests, callbacks, rules = zip(*traces, strict=True)
    return Trace(_digest(digests), sum(callbacks, ()), any(rules))


def changed_flags() -> dict[str, Any]:
    """Those that are not at their defaults."""
    current = {name: getattr(jax.config, name, usual) for name, usual in _FLAGS.items()}
    return {name: value for name, value in current.items() if value != _FLAGS[name]}


class _Reader:
    def __init__(self) -> None:
        self.callbacks: list[Any] = []
        self.has_rules = False
        self._known: dict[int, str] = {}  # a function under `jit` has one jaxpr for all its calls

    def digest(self, closed: Any) -> str:
        if id(closed) not in self._known:
            constants = map(_array_text, getattr(closed, "consts", ()))
            self._known[id(closed)] = _digest([*constants, *self._lines(closed)])
        return self._known[id(closed)]

    def _lines(self, closed: Any) -> Iterable[str]:
        """The jaxpr as text, with its variables numbered in order."""
        jaxpr = getattr(closed, "jaxpr", closed)
        numbers: dict[int, int] = {}

        def defined(variables: Iterable[Any]) -> str:
            return str(
                [(numbers.setdefault(id(v), len(numbers)), _type_text(v.aval)) for v in variables]
            )

        def used(variables: Iterable[Any]) -> str:
            return str([numbers[id(v)] if id(v) in numbers else _literal(v) for v in variables])

        yield defined([*jaxpr.constvars, *jaxpr.invars])
        for equation in jaxpr.eqns:
            yield equation.primitive.name + self._settings(equation.params) + used(equation.invars)
            yield defined(equation.outvars)
        yield used(jaxpr.outvars)

    def _settings(self, settings: Mapping[str, Any]) -> str:
        """Beside a jaxpr, which is what runs, functions only say how to differentiate it."""
        shown = {name: value for name, value in settings.items() if name not in _INCIDENTAL}
        if any(map(_is_jaxpr, shown.values())):
            rules = [name for name, value in shown.items() if _is_function(value)]
            self.has_rules |= any(not isinstance(shown[name], _MESHES) for name in rules)
            shown = {name: value for name, value in shown.items() if name not in rules}
        return str([(name, self._text(shown[name])) for name in sorted(shown)])

    def _text(self, value: Any) -> str:
        if _is_jaxpr(value):
            return self.digest(value)
        if isinstance(value, np.ndarray | jax.Array):
            return _array_text(value)
        if isinstance(value, tuple | list):
            return str(list(map(self._text, value)))
        if dataclasses.is_dataclass(value) and not isinstance(value, type):
            return self._text([getattr(value, f.name, None) for f in dataclasses.fields(value)])
        if _is_function(value) or " at 0x" in (text := repr(value)):
            self.callbacks.append(value)
            return "callback"
        return text


def _is_jaxpr(value: Any) -> bool:
    return hasattr(value, "eqns")


def _is_function(value: Any) -> bool:
    is_wrapped = hasattr(value, "call_wrapped")
    return is_wrapped or (callable(value) and not isinstance(value, type))


@functools.lru_cache(maxsize=1024)
def _type_text(aval: Any) -> str:
    return str(aval)


def _literal(variable: Any) -> str:
    return f"{_type_text(variable.aval)} {_array_text(variable.val)}"


def _array_text(constant: Any) -> str:
    if isinstance(constant, jax.core.Tracer):
        raise TracedConstantError
    if isinstance(constant, jax.Array) and jax.dtypes.issubdtype(
        constant.dtype, jax.dtypes.prng_key
    ):
        constant = jax.random.key_data(constant)
    array = np.asarray(constant)
    content = hashlib.sha256(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
    return f"{array.dtype.str}{array.shape}{content.hexdigest()}"


def _digest(lines: Iterable[str]) -> str:
    return hashlib.sha256("\n".join(lines).encode()).hexdigest()[:32]
