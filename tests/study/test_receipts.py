import json
import os
import shutil

import pytest

from hessavg import console
from hessavg.config.command import Command
from hessavg.config.compose import Composer
from hessavg.store.sweeps import Outcome
from hessavg.study.execution.result import Result
from hessavg.study.receipts import Receipt
from tests.support import finish, start

SCRIPT = """
import sys
from hessavg.cli.train import main
main()
print("loaded JAX:", "jax" in sys.modules)
"""


def receipt_of(*arguments):
    composer = Composer(Command.parse(arguments))
    return Receipt.of(list(map(composer.config, composer.jobs())))


def test_a_repeat_needs_no_jax_and_ends_as_the_first_call_did(tmp_path):
    (tmp_path / "rows.csv").write_text("x,y\n1,2\n2,3.5\n3,7\n4,8.5\n5,9.1\n")
    table = ("problem=table", f"problem.dataset={tmp_path}/rows.csv", "problem.target=y")
    sweep = ("-m", *table, "optimizer=sgd", "seed=0,1", "epochs=1")
    first, again = (finish(start(tmp_path, *sweep, program=("-c", SCRIPT))) for _ in range(2))
    assert "loaded JAX: True" in first
    assert "loaded JAX: False" in again
    assert again.count("reused, finished") == 2
    assert again.splitlines()[0] == first.splitlines()[0]
    assert "regression" in again  # the account of how the file was read
    one, other = sorted(tmp_path.glob("sweeps/*"))
    for name in ("table.md", "table.csv", "eec.png"):
        assert (one / name).read_bytes() == (other / name).read_bytes()
    jobs = [json.loads((sweep / "jobs" / "1.json").read_text()) for sweep in (one, other)]
    assert jobs[1] == jobs[0] | {"reused": True}


@pytest.fixture
def finished(tmp_path, monkeypatch):
    """A command on the file data/rows whose run is in the store, with its receipt."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "data").mkdir()

    def make(*more, error=None):
        command = ("data_dir=data", *more)
        composer = Composer(Command.parse(command))
        spec = composer.spec(composer.jobs()[0])
        result = Result(spec, Outcome(dict(spec.config), "run", error))
        result.folder.finish({"status": "finished"})
        result.folder.write_rows([])
        console.forget()
        receipt_of(*command).write([result])
        return lambda *changes: receipt_of(*command, *changes).redeem(tmp_path / "sweep")

    return make


@pytest.mark.parametrize(
    ("setting", "file"),
    [
        ("problem.dataset=rows", "data/rows"),
        ("problem.dataset=rows", "rows"),
        ("problem.dataset=ijcnn1", "data/ijcnn1.t"),
        ("problem.test_dataset=held_out", "data/held_out"),
    ],
)
def test_a_data_file_that_appears_or_changes_voids_the_receipt(finished, tmp_path, setting, file):
    redeem, path = finished(setting), tmp_path / file
    assert redeem()
    path.write_text("1 1:1\n-1 1:2\n")
    assert not redeem()
    redeem, before = finished(setting), path.stat()
    assert redeem()
    path.write_text("1 1:1\n-1 1:3\n")
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))  # as cp -p and rsync do
    assert not redeem()


def test_a_receipt_holds_only_for_its_settings_and_while_its_runs_are_whole(finished, tmp_path):
    redeem = finished()
    assert [result.outcome.run for result in redeem()] == ["run"]
    assert not redeem("seed=1")
    (receipt,) = tmp_path.glob("results/cache/receipts/*")
    receipt.write_text("{")
    assert not redeem()
    redeem = finished()
    shutil.rmtree(tmp_path / "results" / "runs")
    assert not redeem()
    assert not finished("seed=2", error="It failed.")()


@pytest.mark.parametrize(
    "command",
    [
        ("force=true",),
        ("wandb.mode=offline",),
        ("problem=cifar10",),
        ("optimizer._target_=my.optimizer",),
        ("problem.dataset=[1]",),
    ],
)
def test_there_is_no_receipt_where_a_repeat_may_have_work_to_do(command):
    assert receipt_of(*command) is None
