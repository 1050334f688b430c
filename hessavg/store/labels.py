"""The names under which runs are sorted in W&B."""

import hashlib
import json
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from hessavg.store.identity import deciding_settings

TRIALS = "trials-"  # before a problem's label
SUPERSEDED = "superseded"


def problem_label(config: Mapping[str, Any], data_fingerprint: str) -> str:
    """A name to read, and a digest that tells the problem's variants apart."""
    problem = config["problem"]
    dataset = Path(str(problem.get("dataset") or problem["name"])).name
    kinds = [str(problem[key]) for key in ("equation", "loss", "target") if problem.get(key)]
    identity = json.dumps([deciding_settings(config)["problem"], data_fingerprint], sort_keys=True)
    digest = hashlib.sha256(identity.encode()).hexdigest()[:4]
    return re.sub(r"[^a-zA-Z0-9-]+", "_", "-".join([dataset, *kinds]))[:48] + f"-{digest}"
