import json
import os
import subprocess
import sys

import pandas as pd
import pytest

from hessavg.cli import workers
from tests.support import finish, metrics, start

SWEEP = ("-m", "optimizer=dan,adam", "epochs=3")


@pytest.mark.parametrize("launcher", ["parallel", "submitit_local"])
def test_a_launched_sweep_matches_a_serial_one(train, tmp_path, launcher):
    finish(start(tmp_path / "launched", *SWEEP, f"hydra/launcher={launcher}"))
    serial = train(*SWEEP)
    for run in serial.runs:
        launched = metrics(tmp_path / "launched" / "runs" / run.name)
        pd.testing.assert_frame_equal(launched, metrics(run), check_exact=True)
    (sweep,) = tmp_path.glob("launched/sweeps/*")
    assert (sweep / "table.md").read_text() == (serial.sweep / "table.md").read_text()
    assert (sweep / "eec.png").exists()


def test_each_worker_gets_its_own_gpu_and_cores(tmp_path):
    script = """
import json, os, pathlib, sys
from hessavg.cli import workers
count = workers.slots()
for _ in range(2):  # each job of a worker asks
    workers.claim(pathlib.Path(sys.argv[1]), count)
print(json.dumps([os.environ["CUDA_VISIBLE_DEVICES"], len(os.sched_getaffinity(0))]), flush=True)
sys.stdin.read()
"""
    options = {
        "env": os.environ | {"CUDA_VISIBLE_DEVICES": "3,5"},
        "stdin": subprocess.PIPE,
        "stdout": subprocess.PIPE,
    }
    command = [sys.executable, "-c", script, tmp_path]
    with subprocess.Popen(command, **options) as a, subprocess.Popen(command, **options) as b:
        gpus, cores = zip(*(json.loads(p.stdout.readline()) for p in (a, b)), strict=True)
    assert sorted(gpus) == ["3", "5"]
    assert sum(cores) == max(2, len(os.sched_getaffinity(0)))


def test_shares_cover_the_resources():
    assert [workers.share([0, 1, 2, 3], slot, 2) for slot in range(2)] == [[0, 2], [1, 3]]
    assert [workers.share([0, 1], slot, 3) for slot in range(3)] == [[0], [1], [0]]


def test_the_launching_process_takes_no_device(tiny):
    """On a GPU it would hold memory that its workers need."""
    script = """
import sys
from jax._src import xla_bridge
from hessavg.cli import components, configs, jobs, sweep
components.load_problem(configs.of_overrides(sys.argv[1:]))
print(xla_bridge.backends_are_initialized())
"""
    output = subprocess.check_output([sys.executable, "-c", script, *tiny["cifar"]], text=True)
    assert output.strip() == "False"
