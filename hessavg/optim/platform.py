"""The kind of device that code is traced for, which need not be the one that traces it."""

import contextlib
import contextvars
from collections.abc import Iterator

import jax

_platform = contextvars.ContextVar("platform", default="")


def is_cpu() -> bool:
    return (_platform.get() or jax.default_backend()) == "cpu"


@contextlib.contextmanager
def tracing_for(platform: str) -> Iterator[None]:
    token = _platform.set(platform)
    try:
        yield
    finally:
        _platform.reset(token)
