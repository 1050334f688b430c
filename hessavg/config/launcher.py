"""Where the jobs of an invocation run, as Hydra's part of the config says."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, Literal, Self

from hydra.core.utils import JobReturn, JobStatus
from omegaconf import DictConfig, OmegaConf

from hessavg import machine
from hessavg.config import app
from hessavg.config.command import Command, key_of
from hessavg.files import user_path

Kind = Literal["serial", "pool", "hydra"]


@dataclasses.dataclass(frozen=True)
class Launcher:
    """The launcher that the user chose.

    Attributes:
        kind: "serial" runs jobs in this process, "pool" in worker processes, and "hydra" through
            a launcher plugin.
        workers: The size of the pool, or None to leave that to the executor.
        minds_memory: Whether the machine's memory then bounds it.
        is_remote: Whether jobs leave this machine.
        folder: The invocation's folder, for the jobs' outcomes and the table.
    """

    kind: Kind
    workers: int | None
    minds_memory: bool
    is_remote: bool
    folder: Path
    command: Command
    sources: tuple[str, ...]

    @classmethod
    def of(
        cls, hydra: DictConfig, command: Command, sources: Sequence[str], is_sweep: bool
    ) -> Self:
        folder = user_path(hydra.sweep.dir if is_sweep else hydra.run.dir)
        plugin = hydra.launcher._target_.rpartition(".")[2]
        choice = hydra.runtime.choices["hydra/launcher"]
        is_auto = choice == "auto"
        # Only Hydra's launchers run callbacks, set variables and change folders.
        customized = hydra.callbacks.keys() - {"sweep"} or hydra.job.env_set or hydra.job.chdir
        is_local = not is_sweep or plugin in ("BasicLauncher", "JoblibLauncher")
        kind: Kind
        workers = None
        if customized or not is_local:
            kind, command = "hydra", _for_hydra(hydra, command, basic=is_auto or not is_sweep)
        elif is_sweep and plugin == "JoblibLauncher":
            kind, workers = "pool", hydra.launcher.n_jobs or None
            if choice == "parallel" and OmegaConf.is_interpolation(hydra.launcher, "n_jobs"):
                workers = None  # the slots depend on what the runs need
            if workers and workers < 0:  # as joblib counts
                workers = max(1, len(machine.cores()) + 1 + workers)
        else:
            kind = "serial"
        is_remote = plugin == "SlurmLauncher"
        return cls(kind, workers, choice != "parallel", is_remote, folder, command, tuple(sources))

    def launch(self, task: Callable[[int], None], count: int) -> None:
        """Has Hydra's launcher call `task` with each number below `count`."""
        sweep = [f"+job_number=range({count})", f"hydra.sweep.dir='{self.folder.resolve()}'"]
        command = self.command.with_overrides([*self.command.overrides, *sweep])
        with _jobs_failing_alone():
            app.run_app(lambda config: task(config.job_number), command, self.sources, ["-m"])


@contextlib.contextmanager
def _jobs_failing_alone() -> Iterator[None]:
    """Hydra's plugin stops waiting at the first job that was killed, and has no setting for that.

    Such a job leaves no outcome, which is how the executor learns of it.
    """
    from unittest import mock

    import submitit

    results = submitit.Job.results

    def forgiving(job: Any) -> Any:
        try:
            return results(job)
        except (submitit.core.utils.UncompletedJobError, submitit.core.utils.FailedJobError):
            return [JobReturn(status=JobStatus.COMPLETED)]

    with mock.patch.object(submitit.Job, "results", forgiving):
        yield


def _for_hydra(hydra: DictConfig, command: Command, basic: bool) -> Command:
    """The command without what would sweep again, and if `basic`, with Hydra's serial launcher."""
    overrides = list(command.overrides)
    if basic:
        launching = ("hydra/launcher", "hydra.launcher.")
        overrides = [text for text in overrides if not key_of(text).startswith(launching)]
        overrides.append("hydra/launcher=basic")
    if "sweep" in hydra.callbacks:  # in a user's copy of the config.yaml of version 0.1
        overrides.append("~hydra.callbacks.sweep")
    if hydra.sweeper.get("params"):
        overrides.append("hydra.sweeper.params=null")
    return command.with_overrides(overrides)
