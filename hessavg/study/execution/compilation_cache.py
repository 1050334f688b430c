"""JAX's cache of compiled code on disk."""

import contextlib
import functools
import importlib
import os
from pathlib import Path

import jax

_ZSTD = b"\x28\xb5\x2f\xfd"  # how such a stream begins


@functools.cache
def use(folder: Path) -> None:
    """Later starts load compiled code from `folder`, unless the user has set JAX's cache up."""
    if jax.distributed.is_initialized():
        # Only one host would find the code there, and on JAX 0.12 they then wait for each other.
        jax.config.update("jax_enable_compilation_cache", False)
    elif "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        with contextlib.suppress(OSError):
            drop_cut_entries(folder)
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


def drop_cut_entries(folder: Path) -> None:
    """JAX writes an entry in place, and never over one that a killed job has left half written."""
    stamp = folder / ".checked"
    checked = stamp.stat().st_mtime_ns if stamp.exists() else 0
    stamp.touch()
    for entry in folder.glob("*-cache"):
        if entry.stat().st_mtime_ns >= checked and not _is_whole(entry.read_bytes()):
            entry.unlink(missing_ok=True)


def _is_whole(content: bytes) -> bool:
    """JAX compresses with Zstandard where Python or a package has it, and else with zlib."""
    for name in ("compression.zstd", "zstandard") if content.startswith(_ZSTD) else ("zlib",):
        with contextlib.suppress(Exception):  # each has its own error
            return bool(importlib.import_module(name).decompress(content))
    return False
