"""Two small plugins that join Hydra's sweepers and launchers to the executor.

A sweeper of the user's hands its jobs to `Relay`. `Given` hands the executor's jobs to a launcher
of the user's.
"""

import copy
import dataclasses
import sys
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

from hydra.core.plugins import Plugins
from hydra.core.singleton import Singleton
from hydra.core.utils import JobReturn
from hydra.plugins.launcher import Launcher
from hydra.plugins.sweeper import Sweeper
from hydra.types import HydraContext, TaskFunction
from omegaconf import DictConfig, read_write

_HOME = "hydra_plugins.hessavg"  # Hydra takes plugins only from below `hydra_plugins`
sys.modules[_HOME] = sys.modules[__name__]

Jobs = Sequence[Sequence[str]]


@dataclasses.dataclass(frozen=True)
class Application:
    """A running Hydra application, through whose launcher jobs can be sent."""

    context: HydraContext
    config: DictConfig

    def launch(self, target: str, task: TaskFunction, jobs: Jobs, first_number: int) -> None:
        """`target` is the class of the launcher, whose place `Relay` may have taken."""
        config = copy.deepcopy(self.config)
        with read_write(config):
            config.hydra.launcher._target_ = target
        launcher = Plugins.instance().instantiate_launcher(self.context, task, config)
        if target.startswith("hydra_plugins.hydra_submitit_launcher."):
            _submit(launcher, jobs, first_number)
            return
        for result in launcher.launch(jobs, first_number):
            result.return_value  # noqa: B018 (raises what the job has raised)


class _Plugin:
    """Hydra builds a plugin from its config, so what it is to do is left on the class."""

    work: ClassVar[Callable[..., Any]]

    def __init__(self, **_: Any) -> None:
        pass

    def setup(
        self, *, hydra_context: HydraContext, task_function: TaskFunction, config: DictConfig
    ) -> None:
        self.application = Application(hydra_context, config)

    @classmethod
    def doing(cls, work: Callable[..., Any]) -> str:
        """Returns the plugin's `_target_`."""
        cls.work = work
        Plugins.instance().register(cls)  # type: ignore[arg-type]
        return f"{_HOME}.{cls.__name__}"


class Given(_Plugin, Sweeper):
    __module__ = _HOME

    def sweep(self, arguments: list[str]) -> None:
        type(self).work(self.application)


class Relay(_Plugin, Launcher):
    __module__ = _HOME

    def launch(self, job_overrides: Jobs, initial_job_idx: int) -> Sequence[JobReturn]:
        return type(self).work(self.application, job_overrides)


def _submit(launcher: Any, jobs: Jobs, first_number: int) -> None:
    """The launcher's own `launch` stops waiting at the first job that was killed.

    Such a job leaves no outcome, which is how the executor learns of it.
    """
    import submitit
    from hydra_plugins.hydra_submitit_launcher.config import BaseQueueConf
    from hydra_plugins.hydra_submitit_launcher.submitit_launcher import SlurmLauncher

    cluster = "slurm" if isinstance(launcher, SlurmLauncher) else "local"
    common = {field.name for field in dataclasses.fields(BaseQueueConf)}
    options = {k if k in common else f"{cluster}_{k}": v for k, v in launcher.params.items()}
    folder = options.pop("submitit_folder")
    requeues = {key: options.pop(key) for key in ["slurm_max_num_timeout"] if key in options}
    executor = submitit.AutoExecutor(folder, cluster, **requeues)
    executor.update_parameters(**options)
    state = Singleton.get_state()
    with executor.batch():
        submitted = [
            executor.submit(launcher, list(job), "hydra.sweep.dir", number, str(number), state)
            for number, job in enumerate(jobs, first_number)
        ]
    for job in submitted:
        job.wait()
