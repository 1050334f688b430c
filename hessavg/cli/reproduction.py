"""Brings the store and the records up to what the experiments ask for."""

import functools
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig

from hessavg import console
from hessavg.cli import components, configs, jobs
from hessavg.cli.app import prepare_arguments, run_app
from hessavg.errors import InputError
from hessavg.report.paper.experiments import load_experiments
from hessavg.report.paper.grid import Grid, all_grids
from hessavg.report.paper.publish import publish
from hessavg.store.identity import DECIDING_KEYS, settings_key
from hessavg.store.records import compact, read_records, write_records
from hessavg.store.runs import Run, RunFolder, ended_runs

Config = dict[str, Any]


class Reproduction:
    def __init__(self, scale: str | None, only: str | None, overrides: Sequence[str]) -> None:
        self._experiments = experiments = load_experiments()
        if only is not None and only not in experiments:
            raise InputError(
                f"There is no experiment {only}. Choose from {', '.join(experiments)}."
            )
        for override in overrides:
            if override.lstrip("+~").partition("=")[0].partition(".")[0] in (
                *DECIDING_KEYS,
                "force",
            ):
                raise InputError(
                    f"{override} would change the experiments. Use hessavg-train for it."
                )
        self._overrides = prepare_arguments(overrides)
        self.results_dir = Path(configs.of_overrides(self._overrides)["results_dir"]).expanduser()
        parts = [part for experiment in experiments.values() for part in experiment.parts]
        named = set(experiments[only].part_names()) if only else {part.name for part in parts}
        self._chosen = [p.name for p in parts if p.name in named and p.scale in (None, scale)]
        if not self._chosen:
            console.warn(f"{only} has no runs at this scale. Choose the scale cpu or paper.")
        self.records = read_records(self.results_dir)
        self._configs: dict[str, Config] = {}
        self._gaps: dict[str, str] = {}

    def grids(self) -> list[Grid]:
        grids = all_grids(self._experiments.values(), self.records)
        return [grids[name] for name in self._chosen]

    def configs(self, grid: Grid) -> dict[str, Config]:
        """The checked config of each run of `grid`, by its record's key."""
        wanted = grid.wanted()
        new = {key: settings for key, settings in wanted.items() if key not in self._configs}
        self._configs |= zip(new, configs.of_settings(new.values(), self._overrides), strict=True)
        return {key: self._configs[key] for key in wanted}

    def stored(self) -> dict[str, RunFolder]:
        """The store's complete runs by their settings; the newest, if the data has changed."""
        ended = sorted(ended_runs(self.results_dir), key=lambda pair: pair[0].path.stat().st_mtime)
        return {
            summary["provenance"]["settings_key"]: folder
            for folder, summary in ended
            if summary["status"] != "failed"
        }

    def run(self) -> None:
        tried: set[str] = set()
        self._record()
        while missing := self._missing(tried):  # a tuned part asks for more once its trials are in
            self._launch([config for grid, config in missing if not grid.part.alone], alone=False)
            self._launch([config for grid, config in missing if grid.part.alone], alone=True)
            self._record()
        gaps = list(dict.fromkeys(self._gaps.values()))
        publish(self.results_dir, self.records, gaps)
        for gap in gaps:
            console.warn(gap)
        console.say(f"Tables, figures and report.html are in {self.results_dir}")
        if failed := len(self._missing(set())):
            raise InputError(f"{failed} runs failed, for the reasons above.")

    def _missing(self, tried: set[str]) -> list[tuple[Grid, Config]]:
        """The runs that can be made and are neither stored nor in `tried`, to which it adds."""
        done, missing = self.stored().keys(), []
        for grid in self.grids():
            for config in self.configs(grid).values():
                key = settings_key(config)
                if key not in done and key not in tried and self._has_data(grid, config):
                    tried.add(key)
                    missing.append((grid, config))
        return missing

    def _has_data(self, grid: Grid, config: Config) -> bool:
        """Fetches or generates the data here, once, before jobs would race for it."""
        key = json.dumps([grid.part.name, config["problem"]])
        if key not in self._gaps and (reason := _data_fault(json.dumps(_data_keys(config)))):
            self._gaps[key] = (
                f"{grid.part.title}: runs were not made, and their cells show earlier records "
                f"where there are any. {reason}"
            )
        return key not in self._gaps

    def _launch(self, missing: Sequence[Config], alone: bool) -> None:
        """Small runs that share compiled code go to the launcher as one job."""
        batches: dict[str, list[Config]] = {}
        for config in missing:
            shared = config | {"seed": 0, "optimizer": config["optimizer"] | {"learning_rate": 0}}
            network = config["problem"]["name"] not in ("logreg", "quadratic")
            batches.setdefault(settings_key(config if network else shared), []).append(config)
        if not batches:
            return
        console.say(f"Making {len(missing):,} runs in {len(batches):,} jobs.")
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
        stored, seen = self.stored(), set[str]()
        while fresh := [g for g in self.grids() if g.wanted().keys() - seen]:
            for grid in fresh:
                metrics = {c.metric for part in grid.experiment.parts for c in part.columns}
                for key, config in self.configs(grid).items():
                    folder = stored.get(settings_key(config))
                    if key not in seen and folder:
                        run = Run({}, folder.summary() or {}, folder.columns())
                        self.records[key] = compact(run, metrics)
                    seen.add(key)
        grids = all_grids(self._experiments.values(), self.records)
        for experiment in {grid.experiment.name: grid.experiment for grid in self.grids()}.values():
            keys = {key for part in experiment.parts for key in grids[part.name].wanted()}
            if runs := {key: self.records[key] for key in keys & self.records.keys()}:
                write_records(self.results_dir, experiment.name, runs)


def _data_keys(config: Config) -> Config:
    return {key: config[key] for key in ("problem", "data_dir", "cache_dir", "precision")}


@functools.cache
def _data_fault(config: str) -> str | None:
    try:
        components.load_problem(json.loads(config))
    except InputError as error:
        return str(error)
    return None
