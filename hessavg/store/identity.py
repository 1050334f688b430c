"""What makes two runs the same run."""

import hashlib
import json
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

# Raise this when a change alters random streams or arithmetic beyond rounding.
ALGORITHM_VERSION = 1

NAMED_DATASETS = ("breast_cancer", "mushrooms", "ijcnn1")

# The keys that decide a result, and those within them that do not.
DECIDING_KEYS = (
    "problem",
    "optimizer",
    "sampling",
    "schedule",
    "seed",
    "epochs",
    "eval_every",
    "precision",
    "micro_batch_size",
    "divergence_factor",
)
_INCIDENTAL = (
    ("problem", "source"),
    ("problem", "workers"),
    ("problem", "test_dataset"),
    ("optimizer", "probe_chunk"),
)


def deciding_settings(config: Mapping[str, Any]) -> dict[str, Any]:
    """The part of a resolved config that decides the result.

    Nulls are left out, so that a later key with the default null keeps old runs reusable.
    """
    settings = _without_nulls({key: config[key] for key in DECIDING_KEYS})
    if settings["problem"]["_target_"].startswith("hessavg."):
        for group, key in _INCIDENTAL:
            settings[group].pop(key, None)
        if settings["problem"].get("dataset") not in NAMED_DATASETS:
            settings["problem"].pop("dataset", None)  # a path; the fingerprint has its content
    return settings


def settings_key(config: Mapping[str, Any]) -> str:
    """Identifies a run before its data is loaded."""
    return _digest([ALGORITHM_VERSION, deciding_settings(config)])


def run_hash(config: Mapping[str, Any], data_fingerprint: str, code_fingerprint: str) -> str:
    return _digest([settings_key(config), data_fingerprint, code_fingerprint])


def fingerprint(arrays: Iterable[np.ndarray]) -> str:
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(f"{array.dtype}{array.shape}".encode())
        digest.update(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
    return digest.hexdigest()[:16]


def _digest(content: Any) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:12]


def _without_nulls(node: Any) -> Any:
    if not isinstance(node, Mapping):
        return node
    return {key: _without_nulls(value) for key, value in node.items() if value is not None}
