"""Compiles with the options that make XLA's CPU back end start sooner, where it has them."""

import functools
import os
from collections.abc import Callable, Mapping
from typing import Any

import jax

# The older code generator compiles small programs in half the time. Newer versions of XLA lack it.
_QUICK = {"xla_cpu_use_fusion_emitters": False}
# XLA prices the gathering of a batch by the size of the whole data set, and so splits it over
# threads, whose waking takes longer than a small step.
_ONE_THREAD = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
_UNOPTIMIZED = {"xla_backend_optimization_level": 1}
_FUSED_LOOPS = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=30000000"


@functools.cache
def fuse_small_loops() -> None:
    """Has XLA compile a small loop into one kernel, which halves a step of a linear model.

    JAX 0.10 takes this only as a flag of the whole process, before its first computation; later
    it has no effect. JAX 0.12 does it unasked. A kernel's matrix products are plain loops, so
    this is not for networks.
    """
    flags = os.environ.get("XLA_FLAGS", "")
    if not jax.__version__.startswith("0.10.") or "xla_backend_extra_options" in flags:
        return
    os.environ["XLA_FLAGS"] = f"{flags} {_FUSED_LOOPS}"
    try:
        jax.devices()  # reads the flags
    finally:
        os.environ["XLA_FLAGS"] = flags


def jit(
    fn: Callable[..., Any],
    *,
    small: bool = False,
    once: bool = False,
    quick: bool = False,
    cpu_options: Mapping[str, Any] | None = None,
    **options: Any,
) -> Callable[..., Any]:
    """`jax.jit`, for a function whose work may be `small`, or that runs only `once` in a run.

    Both compile `quick`ly, with the older code generator.
    """
    wanted: dict[str, Any] = dict(_QUICK) if quick or small or once else {}
    if small or once:
        wanted |= _ONE_THREAD
    if once:
        wanted |= _UNOPTIMIZED
    wanted |= cpu_options or {}
    known = {name: value for name, value in wanted.items() if _is_known(name, value)}
    return jax.jit(fn, compiler_options=known or None, **options)


@functools.cache
def _is_known(name: str, value: Any) -> bool:
    """XLA's options are no stable interface, so one that is refused is left out."""
    if jax.default_backend() != "cpu":
        return False
    try:
        jax.jit(lambda: None, compiler_options={name: value}).lower().compile()
    except Exception:
        return False
    return True
