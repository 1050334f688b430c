"""The command `hessavg-train`. Heavy modules load only with a job, which keeps --help quick."""

import sys
from typing import Any

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

from hessavg.cli.app import run_app
from hessavg.errors import short_errors


def main() -> None:
    with short_errors():
        run_app(_task, sys.argv[1:])


def _task(composed: DictConfig) -> None:
    from hessavg.cli import configs, jobs

    hydra: Any = HydraConfig.get()
    number = OmegaConf.select(hydra, "job.num", default=0)
    with short_errors():
        jobs.execute(configs.resolve(composed, hydra.runtime), hydra, str(number))
