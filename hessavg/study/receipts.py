"""Remembers the runs of a finished command, so that its repeat loads neither JAX nor data.

A run is named after a hash of its data, which takes both. A receipt goes by what costs nothing:
the jobs' configs, and the size and times of each file of this package and of the data.
"""

import contextlib
import hashlib
import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Self

from hessavg import console
from hessavg.config.spec import RunSpec, folders_of
from hessavg.data import libsvm
from hessavg.errors import InputError
from hessavg.files import read_json, write_text
from hessavg.store.sweeps import Outcome, write_outcome
from hessavg.study.execution.result import Result

FORMAT = 1

# The problems that read no files but those of their `dataset` and `test_dataset`.
_PROBLEMS = tuple(f"hessavg.problems.{name}." for name in ("logreg", "table", "quadratic", "pinn"))


class Receipt:
    def __init__(self, path: Path) -> None:
        self._path = path

    @classmethod
    def of(cls, configs: Sequence[Mapping[str, Any]]) -> Self | None:
        """For these unchecked configs, unless their repeat has more to do or to look at."""
        with contextlib.suppress(Exception):  # a faulty config gets its message when it is checked
            if all(map(_only_reuses, configs)):
                files = {*Path(__file__).parents[1].rglob("*.py")}.union(*map(_data_files, configs))
                content = json.dumps([configs, str(Path.cwd()), sorted(map(_stamp, files))])
                digest = hashlib.sha256(content.encode()).hexdigest()[:32]
                return cls(folders_of(configs[0]).cache / "receipts" / f"v{FORMAT}-{digest}.json")
        return None

    def write(self, results: Sequence[Result]) -> None:
        if not any(result.outcome.error for result in results):
            jobs = [{"config": r.spec.config, "run": r.outcome.run} for r in results]
            content = {"format": FORMAT, "jobs": jobs, "notes": console.said_once()}
            with contextlib.suppress(OSError):  # a cache that cannot be written only costs time
                write_text(self._path, json.dumps(content))

    def redeem(self, sweep: Path) -> list[Result] | None:
        """If the store still has every run, notes them as reused in `sweep`, and returns them."""
        try:
            content = read_json(self._path, FORMAT)
            outcomes = [Outcome(**job, error=None, reused=True) for job in content["jobs"]]
            results = [Result(RunSpec.of_stored(o.config), o) for o in outcomes]
            if not all(result.folder and result.folder.is_complete() for result in results):
                return None
        except (OSError, InputError):
            return None
        for message, style in content["notes"]:
            console.say(message, style)
        for number, outcome in enumerate(outcomes):
            write_outcome(sweep, number, outcome)
        return results


def _data_files(config: Mapping[str, Any]) -> list[Path]:
    """A table's file is found as a LIBSVM file is."""
    names = filter(None, map(config["problem"].get, ("dataset", "test_dataset")))
    folders = folders_of(config)
    return [path for name in names for path in libsvm.local_files(name, folders)]


def _only_reuses(config: Mapping[str, Any]) -> bool:
    """A user's own code may read any file, and W&B may still lack a run."""
    targets = (config[group]["_target_"] for group in ("optimizer", "sampling"))
    return (
        config["problem"]["_target_"].startswith(_PROBLEMS)
        and all(target.startswith(("hessavg.", "optax.")) for target in targets)
        and config["wandb"]["mode"] == "disabled"
        and not (config["force"] or config["distributed"]["coordinator"])
    )


def _stamp(path: Path) -> tuple[str, int, int, int]:
    """A copy can keep a file's time of modification, but not that of its last change."""
    status = path.stat()
    return str(path.resolve()), status.st_size, status.st_mtime_ns, status.st_ctime_ns
