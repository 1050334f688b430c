"""Brings the store and the records up to what the experiments ask for."""

import functools
import json
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig

from hessavg import console
from hessavg.cli import components, configs, jobs
from hessavg.cli.app import prepare_arguments, run_app
from hessavg.errors import InputError
from hessavg.report.paper.experiments import Part, load_experiments
from hessavg.report.paper.grid import Grid, all_grids
from hessavg.report.paper.publish import publish
from hessavg.store.identity import DECIDING_KEYS, settings_key
from hessavg.store.records import compact, read_records, write_records
from hessavg.store.runs import Run, complete_runs

Config = dict[str, Any]


class Reproduction:
    """The parts of the experiments at `scale`, or those of `only`, and the runs behind them."""

    def __init__(self, scale: str | None, only: str | None, overrides: Sequence[str]) -> None:
        self._experiments = experiments = load_experiments()
        if only is not None and only not in experiments:
            raise InputError(
                f"There is no experiment {only}. Choose from {', '.join(experiments)}."
            )
        _check_overrides(overrides)
        self._overrides = prepare_arguments(overrides)
        self.results_dir = Path(configs.of_overrides(self._overrides)["results_dir"]).expanduser()
        parts = [part for experiment in experiments.values() for part in experiment.parts]
        named = set(experiments[only].part_names()) if only else {part.name for part in parts}
        self._chosen = [p.name for p in parts if p.name in named and p.scale in (None, scale)]
        if not self._chosen:
            console.warn(f"{only} has no runs at this scale. Choose the scale cpu or paper.")
        self.records = read_records(self.results_dir)
        self.stored = complete_runs(self.results_dir)
        self._configs: dict[str, Config] = {}

    def grids(self) -> list[Grid]:
        grids = all_grids(self._experiments.values(), self.records)
        return [grids[name] for name in self._chosen]

    def configs(self, grid: Grid) -> dict[str, Config]:
        """The checked config of each run of `grid`, by its record's key."""
        wanted = grid.wanted()
        new = {key: settings for key, settings in wanted.items() if key not in self._configs}
        self._configs |= zip(new, configs.of_settings(new.values(), self._overrides), strict=True)
        return {key: self._configs[key] for key in wanted}

    def run(self) -> None:
        tried: set[str] = set()
        self._record()
        # A tuned part asks for more runs once its trials are in.
        while new := {
            key: (part, config)
            for key, part, config in self._missing()
            if key not in tried and not _data_fault(config)
        }:
            tried |= new.keys()
            self._launch([run for run in new.values() if not run[0].alone], alone=False)
            self._launch([run for run in new.values() if run[0].alone], alone=True)
            self.stored = complete_runs(self.results_dir)
            self._record()
        gaps = self._gaps()
        publish(self.results_dir, self.records, gaps)
        for gap in gaps:
            console.warn(gap)
        console.say(f"Tables, figures and report.html are in {self.results_dir}")
        if failed := len(tried - self.stored.keys()):
            raise InputError(f"{failed} runs failed, for the reasons above.")

    def _missing(self) -> Iterator[tuple[str, Part, Config]]:
        """The runs that the store lacks, each with the key of its settings."""
        for grid in self.grids():
            for config in self.configs(grid).values():
                if (key := settings_key(config)) not in self.stored:
                    yield key, grid.part, config

    def _gaps(self) -> list[str]:
        """A note for each part and data set that cannot be had."""
        faults = ((part.title, _data_fault(config)) for _, part, config in self._missing())
        return [
            f"{title}: runs were not made, and their cells show earlier records where there are "
            f"any. {fault}"
            for title, fault in dict.fromkeys(faults)
            if fault
        ]

    def _launch(self, runs: Sequence[tuple[Part, Config]], alone: bool) -> None:
        """Parts that run at every scale are small: a job takes all runs that compile alike."""
        batches: dict[str, list[Config]] = {}
        for part, config in runs:
            shared = config | {"seed": 0, "optimizer": config["optimizer"] | {"learning_rate": 0}}
            batches.setdefault(settings_key(config if part.scale else shared), []).append(config)
        if not batches:
            return
        console.say(f"Making {len(runs):,} runs in {len(batches):,} jobs.")
        overrides = [o for o in self._overrides if not o.startswith("hydra/launcher=")]
        chosen = [o.partition("=")[2] for o in self._overrides if o not in overrides]
        launcher = chosen[-1] if chosen else "parallel"
        if alone and "slurm" not in launcher:
            launcher, overrides = "basic", [o for o in overrides if "hydra.launcher." not in o]
        work = list(batches.values())

        def task(composed: DictConfig) -> None:
            for number, config in enumerate(work[composed.batch]):
                jobs.execute(config, HydraConfig.get(), f"{composed.batch}-{number}")

        sweep = ["-m", f"+batch=range({len(work)})", f"hydra/launcher={launcher}"]
        run_app(task, [*sweep, "~hydra.callbacks.sweep", *overrides])

    def _record(self) -> None:
        """Copies the store's runs into the records, until tuning asks for no further ones."""
        seen: set[str] = set()
        while fresh := [g for g in self.grids() if g.wanted().keys() - seen]:
            for grid in fresh:
                metrics = {c.metric for part in grid.experiment.parts for c in part.columns}
                for key, config in self.configs(grid).items():
                    if key not in seen and (stored := self.stored.get(settings_key(config))):
                        folder, summary = stored
                        self.records[key] = compact(Run({}, summary, folder.columns()), metrics)
                    seen.add(key)
        grids = all_grids(self._experiments.values(), self.records)
        for experiment in {grid.experiment.name: grid.experiment for grid in self.grids()}.values():
            keys = {key for part in experiment.parts for key in grids[part.name].wanted()}
            if runs := {key: self.records[key] for key in keys & self.records.keys()}:
                write_records(self.results_dir, experiment.name, runs)


def _check_overrides(overrides: Sequence[str]) -> None:
    for override in overrides:
        key = override.lstrip("+~").partition("=")[0]
        if key.partition(".")[0] in (*DECIDING_KEYS, "force"):
            raise InputError(f"{override} would change the experiments. Use hessavg-train for it.")


def _data_fault(config: Config) -> str | None:
    """Why the run's data cannot be had. Fetches or generates it, before jobs would race to."""
    keys = ("problem", "data_dir", "cache_dir", "precision")
    return _load_once(json.dumps({key: config[key] for key in keys}))


@functools.cache
def _load_once(config: str) -> str | None:
    try:
        components.load_problem(json.loads(config))
    except InputError as error:
        return str(error)
    return None
