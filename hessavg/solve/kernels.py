"""Functions that are compiled once, by name."""

from collections.abc import Callable
from typing import Any

from hessavg import compiler


class Kernels:
    """What has been compiled for one user's function. `options` are those of `compiler.jit`."""

    def __init__(self, **options: Any) -> None:
        self._options = options
        self._jitted: dict[Any, Any] = {}
        self._allowed: dict[Any, bool] = {}

    def jitted(self, name: Any, function: Callable[..., Any], **options: Any) -> Any:
        if name not in self._jitted:
            self._jitted[name] = compiler.jit(function, **self._options | options)
        return self._jitted[name]

    def allows(self, name: Any, *arguments: Any) -> bool:
        """Whether JAX can take the derivatives in a jitted function.

        Forward mode through a `custom_vjp` passes the trace, and fails only when it is lowered.
        """
        if name not in self._allowed:
            try:
                self._jitted[name].lower(*arguments)
                self._allowed[name] = True
            except (TypeError, ValueError, NotImplementedError):
                self._allowed[name] = False
        return self._allowed[name]
