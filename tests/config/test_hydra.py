"""Hydra's own keys: each works, or is refused by name."""

import json
import math
import sys

import pytest
import yaml
from hydra.core.plugins import Plugins

from tests.support import ROOT, summary

SWEEPER = "-m", "hydra/sweeper=bisection", "hydra.sweeper.steps=[0.01,0.1,1e30]"
RUN = "optimizer=sgd", "epochs=1"


@pytest.fixture(autouse=True)
def plugins(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "tests" / "plugins")
    from hydra_plugins.bisection import Bisection

    Plugins.instance().register(Bisection)


@pytest.fixture
def diary(tmp_path):
    """The overrides of a callback, and a function that gives what it has noted."""
    file = tmp_path / "diary"
    override = f"+hydra.callbacks.diary={{_target_:hydra_plugins.bisection.Diary,file:'{file}'}}"
    return override, lambda: [line.split() for line in file.read_text().splitlines()]


@pytest.mark.parametrize("has_callback", [False, True])
def test_a_sweeper_decides_the_jobs_and_gets_their_headlines(train, diary, has_callback):
    callback, noted = diary
    interval = "optimizer.learning_rate=interval(0,1)"
    result = train(*SWEEPER, *RUN, interval, *[callback] * has_callback)
    configs = [yaml.safe_load((run / "config.yaml").read_text()) for run in result.runs]
    assert [config["optimizer"]["learning_rate"] for config in configs] == [0.01, 0.1, 1e30, 0.05]
    expected = [summary(run)["final"]["suboptimality"] for run in result.runs]
    expected[2] = math.inf
    assert json.loads((result.sweep / "returned.json").read_text()) == expected
    assert "0.05" in (result.sweep / "table.md").read_text()
    assert (result.sweep / "eec.png").exists()
    if has_callback:
        steps = ["0.01", "0.1", "1e+30", "0.05"]
        assert noted() == [["multirun"], *map(list, zip(steps, map(str, expected), strict=True))]


def test_each_job_is_known_to_hydra_by_its_own_overrides(train):
    folders = "hydra.sweep.subdir=${hydra.job.num}", "hydra.output_subdir=.hydra"
    sweep = train("-m", *RUN, "seed=3,4", *folders).sweep
    saved = [yaml.safe_load((sweep / f"{n}/.hydra/config.yaml").read_text()) for n in (0, 1)]
    assert [config["seed"] for config in saved] == [3, 4]


def test_a_single_run_is_one_to_its_callbacks(train, diary):
    callback, noted = diary
    value = train(*RUN, callback).summary["final"]["suboptimality"]
    assert noted() == [["run"], ["0.1", str(value)]]


def test_hydras_resolver_has_its_values(train):
    assert train(*RUN, "wandb.project=${hydra:runtime.choices.optimizer}").runs


def test_what_would_have_no_effect_is_named(train, tmp_path, monkeypatch):
    from hessavg.cli import compare

    assert "hydra/launcher has no effect" in train(*RUN, "hydra/launcher=slurm").output
    assert "optimizer._lazy_ is not a key" in train(*RUN, "optimizer._lazy_=true", ok=False).output
    arguments = ["problem=logreg", SWEEPER[1], f"results_dir={tmp_path}", "--plan"]
    monkeypatch.setattr(sys, "argv", ["hessavg-compare", *arguments])
    with pytest.raises(SystemExit, match="hydra/sweeper is for hessavg-train"):
        compare.main()
