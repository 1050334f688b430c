"""Where the jobs of an invocation run, as Hydra's part of the config says."""

import dataclasses
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Literal, Self

from omegaconf import DictConfig

from hessavg import machine
from hessavg.config import app
from hessavg.config.command import Command, key_of

Kind = Literal["serial", "pool", "hydra"]


@dataclasses.dataclass(frozen=True)
class Launcher:
    """The launcher that the user chose.

    Attributes:
        kind: "serial" runs jobs in this process, "pool" in worker processes, and "hydra" through
            a launcher plugin.
        workers: The size of the pool, or None to leave that to the executor.
        is_remote: Whether jobs leave this machine.
        folder: The invocation's folder, for the jobs' outcomes and the table.
    """

    kind: Kind
    workers: int | None
    is_remote: bool
    folder: Path
    command: Command
    sources: tuple[str, ...]

    @classmethod
    def of(
        cls, hydra: DictConfig, command: Command, sources: Sequence[str], is_sweep: bool
    ) -> Self:
        folder = Path(hydra.sweep.dir if is_sweep else hydra.run.dir).expanduser()
        plugin = hydra.launcher._target_.rpartition(".")[2]
        is_auto = hydra.runtime.choices["hydra/launcher"] == "auto"
        # Only Hydra's launchers run callbacks, set variables and change folders.
        customized = hydra.callbacks.keys() - {"sweep"} or hydra.job.env_set or hydra.job.chdir
        is_local = not is_sweep or plugin in ("BasicLauncher", "JoblibLauncher")
        kind: Kind
        workers = None
        if customized or not is_local:
            kind, command = "hydra", _for_hydra(hydra, command, basic=is_auto or not is_sweep)
        elif is_sweep and plugin == "JoblibLauncher":
            kind, workers = "pool", hydra.launcher.n_jobs or None
            if workers and workers < 0:  # as joblib counts
                workers = max(1, len(machine.cores()) + 1 + workers)
        else:
            kind = "serial"
        return cls(kind, workers, plugin == "SlurmLauncher", folder, command, tuple(sources))

    def launch(self, task: Callable[[int], None], count: int) -> None:
        """Has Hydra's launcher call `task` with each number below `count`."""
        sweep = [f"+job_number=range({count})", f"hydra.sweep.dir='{self.folder.resolve()}'"]
        command = self.command.with_overrides([*self.command.overrides, *sweep])
        app.run_app(lambda config: task(config.job_number), command, self.sources, ["-m"])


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
