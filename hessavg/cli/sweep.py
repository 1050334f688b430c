"""What happens around the jobs of an invocation, whichever launcher runs them."""

import contextlib
import traceback
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override
from hydra.experimental.callback import Callback
from omegaconf import DictConfig

from hessavg import console
from hessavg.cli import configs
from hessavg.cli.app import GROUPS
from hessavg.errors import short_errors
from hessavg.store.sweeps import read_outcomes
from hessavg.training import devices
from hessavg.training.tracking import Destination, log_sweep


class SweepCallback(Callback):
    """Checks every job's config before any work, and compares the runs at the end."""

    def on_run_start(self, config: DictConfig, **kwargs: Any) -> None:
        with _fatal_errors():
            configs.of_overrides(list(config.hydra.overrides.task), kwargs["config_name"])
            _make_folder(config.hydra.run.dir)

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        with _fatal_errors():
            (jobs,) = BasicSweeper.split_arguments(_overrides(config), None)
            for overrides in jobs:
                configs.of_overrides(overrides, kwargs["config_name"])
            _make_folder(config.hydra.sweep.dir)

    def on_run_end(self, config: DictConfig, **kwargs: Any) -> None:
        with _fatal_errors():
            _conclude(Path(config.hydra.run.dir), [])

    def on_multirun_end(self, config: DictConfig, **kwargs: Any) -> None:
        swept = [o.key_or_group for o in _overrides(config) if o.is_sweep_override()]
        with _fatal_errors():
            _conclude(Path(config.hydra.sweep.dir), swept)


@contextlib.contextmanager
def _fatal_errors() -> Iterator[None]:
    """Hydra would turn a callback's exception into a warning, and go on."""
    try:
        with short_errors():
            yield
    except Exception:
        traceback.print_exc()
        raise SystemExit(1) from None


def _overrides(config: DictConfig) -> list[Override]:
    from_file = [f"{k}={v}" for k, v in (config.hydra.sweeper.get("params") or {}).items()]
    return OverridesParser.create().parse_overrides([*from_file, *config.hydra.overrides.task])


def _make_folder(path: str) -> None:
    """Hydra would do it, with a traceback where results_dir cannot be written."""
    Path(path).mkdir(parents=True, exist_ok=True)


def _conclude(sweep: Path, swept: list[str]) -> None:
    from hessavg.report.sweep import report_sweep

    if not devices.is_leader():
        # Hydra made this folder; process 0 has one of its own, with the outcomes.
        (sweep / "multirun.yaml").unlink(missing_ok=True)
        with contextlib.suppress(OSError):
            sweep.rmdir()
        return
    outcomes = read_outcomes(sweep)
    failed = sum(outcome.error is not None for outcome in outcomes)
    if len(outcomes) > min(failed, 1):  # one job that failed needs no table
        keys = [f"{key}.name" if key in GROUPS else key for key in swept]
        table = report_sweep(sweep, outcomes, keys)
        log_sweep(Destination(**outcomes[0].config["wandb"]), sweep, table, sweep / "eec.png")
        console.say(f"Written to {sweep}")
    if failed:
        if len(outcomes) > 1:
            console.complain(f"{failed} of {len(outcomes)} jobs failed, for the reasons above.")
        raise SystemExit(1)
