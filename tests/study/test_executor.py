import multiprocessing
import os
import signal
import subprocess
import sys

import pandas as pd
import pytest

from hessavg import machine
from hessavg.config.command import Command
from hessavg.config.compose import Composer
from hessavg.study.execution.executor import Executor
from hessavg.study.execution.placement import Placement
from tests.support import FIXTURES, finish, metrics, start, summary, wait_until

SWEEP = ("-m", "problem=stateful", "optimizer=dan,adam", "epochs=3", *FIXTURES)


@pytest.fixture
def gpus(monkeypatch, tmp_path):
    """Makes up two GPUs, with or without a JAX that can use them."""

    def pretend(usable):
        if usable:
            (tmp_path / "site" / "jax_plugins").mkdir(parents=True)
            monkeypatch.syspath_prepend(tmp_path / "site")
        monkeypatch.setenv("JAX_PLATFORMS", "")
        monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "3,5,6")
        machine.gpus.cache_clear()

    yield pretend
    machine.gpus.cache_clear()


@pytest.mark.parametrize("launcher", ["auto", "submitit_local"])
def test_a_launched_sweep_matches_a_serial_one(train, tmp_path, launcher):
    finish(start(tmp_path / "launched", *SWEEP, f"hydra/launcher={launcher}"))
    serial = train(*SWEEP)
    for run in serial.runs:
        launched = metrics(tmp_path / "launched" / "runs" / run.name)
        pd.testing.assert_frame_equal(launched, metrics(run), check_exact=True)
    (sweep,) = tmp_path.glob("launched/sweeps/*")
    assert (sweep / "table.md").read_text() == (serial.sweep / "table.md").read_text()
    assert (sweep / "eec.png").exists()


@pytest.mark.parametrize("whom", ["the terminal's group", "the launching process"])
def test_ctrl_c_stops_all_workers_and_the_rerun_resumes(train, tmp_path, whom):
    sweep = ("-m", "problem=stateful", "problem.pause=0.05", "seed=0,1,2", "epochs=25", *FIXTURES)
    results = tmp_path / "results"
    process = start(
        results,
        *sweep,
        "hydra.launcher.n_jobs=2",
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )

    def both_train():
        return sum(p.read_text().count("\n") > 2 for p in results.glob("runs/*/*.csv")) >= 2

    wait_until(both_train, process)
    (os.killpg if "group" in whom else os.kill)(process.pid, signal.SIGINT)
    output = finish(process, 130)  # which waits for every process that has the terminal
    assert "Saved at step" in output
    assert "Traceback" not in output
    resumed = train(*sweep)
    assert "Resuming" in resumed.output
    assert [len(metrics(run)) for run in resumed.runs] == [26] * 3


def test_a_worker_that_is_killed_fails_its_own_run_only(train):
    sweep = ("-m", "problem=stateful", "problem.fault=killed,none", "seed=0,1", "epochs=2")
    result = train(
        *sweep, "hydra/launcher=parallel", "hydra.launcher.n_jobs=2", *FIXTURES, ok=False
    )
    assert "for want of memory" in result.output
    assert [summary(run)["status"] for run in result.runs] == ["finished"] * 2


def test_each_worker_gets_its_own_gpu_and_cores(gpus):
    gpus(usable=True)
    shares = [Placement(3).allotment(slot) for slot in range(3)]
    assert [environment["CUDA_VISIBLE_DEVICES"] for environment, _ in shares] == ["3", "5", "6"]
    assert {core for _, cores in shares for core in cores} == os.sched_getaffinity(0)
    assert Placement(4).allotment(0)[0]["XLA_PYTHON_CLIENT_PREALLOCATE"] == "false"


def test_gpus_that_jax_cannot_use_size_no_pool_and_the_user_is_told(gpus, capsys):
    gpus(usable=False)
    assert machine.slots() == len(os.sched_getaffinity(0))
    assert "extra cuda" in capsys.readouterr().err


def test_no_worker_outlives_its_call_so_that_timings_have_the_machine(tmp_path):
    composer = Composer(
        Command.parse([*SWEEP, f"results_dir={tmp_path}", "hydra.launcher.n_jobs=2"])
    )
    Executor(composer.launcher()).execute([composer.spec(job) for job in composer.jobs()], "")
    assert len(list(tmp_path.glob("runs/*/summary.json"))) == 2
    assert not multiprocessing.active_children()


def test_shares_cover_the_resources():
    assert [machine.share([0, 1, 2, 3], slot, 2) for slot in range(2)] == [[0, 2], [1, 3]]
    assert [machine.share([0, 1], slot, 3) for slot in range(3)] == [[0], [1], [0]]


def test_the_launching_process_takes_no_device(tiny):
    """On a GPU it would hold memory that its workers need."""
    script = """
import sys
from jax._src import xla_bridge
from hessavg.config.compose import spec_of
from hessavg.study.execution import components, optimizers, preload
from hessavg.study import sweep
optimizers.check_optimizer(spec_of().optimizer)
components.load_problem(spec_of(*sys.argv[1:]))
print(xla_bridge.backends_are_initialized(), flush=True)
"""
    output = subprocess.check_output([sys.executable, "-c", script, *tiny["cifar"]], text=True)
    assert output.strip() == "False"
