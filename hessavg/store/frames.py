"""The runs of a results folder as one data frame."""

import os
from typing import TYPE_CHECKING

from hessavg import console
from hessavg.errors import InputError
from hessavg.files import user_path
from hessavg.store.runs import RunFolder, flatten

if TYPE_CHECKING:
    import pandas as pd


def load_runs(results_dir: str | os.PathLike[str]) -> "pd.DataFrame":
    """A row for each evaluation of each run in `results_dir`.

    The columns are `run`, the name of its folder; `status`, which is "unfinished" until the run
    has ended; those of its metrics.csv; and its config under dotted keys, such as
    `optimizer.name` and `seed`. A run that cannot be read is left out with a warning.
    """
    import pandas as pd

    rows = []
    for path in sorted(user_path(results_dir).glob("runs/*/metrics.csv")):
        folder = RunFolder(path.parent)
        try:
            columns, settings = folder.columns(), flatten(folder.config())
            status = (folder.summary() or {"status": "unfinished"})["status"]
        except (InputError, OSError) as error:
            console.warn(f"{folder.path.name} is left out: {error}")
            continue
        # Tuples, because a list can be no key of a group.
        same = {k: tuple(v) if isinstance(v, list) else v for k, v in settings.items()}
        for values in zip(*columns.values(), strict=True):
            evaluation = dict(zip(columns, values, strict=True))
            rows.append({"run": path.parent.name, "status": status, **same, **evaluation})
    if not rows:
        raise InputError(f"{results_dir} holds no runs. Name the results_dir of hessavg-train.")
    return pd.DataFrame(rows).astype({"step": int, "batch_size": int})
