"""No old result passes for a new one, or for a further seed of it."""

import shutil
import sys
import uuid

import numpy as np
import pytest

import hessavg
from hessavg.report.folder import folder_page
from hessavg.study.execution import components, staleness
from hessavg.training.loop import Trainer
from tests.support import ROOT, finish, start

SOURCE = """
import dataclasses, pathlib
import jax.numpy as jnp, numpy as np
import hessavg

def read(name):
    return float(pathlib.Path(__file__).with_name(name).read_text())

class Line(hessavg.Problem):
    train = np.linspace(0.5, 1, 64)
    def init(self, key):
        return jnp.zeros(()), None
    def loss(self, params, state, batch):
        return (params - 3) ** 2 * batch.data, state
    def evaluate(self, params, state, average):
        hit = abs(float(params) - 3) < read("tolerance")
        return super().evaluate(params, state, average) | {"hit": hit}

@dataclasses.dataclass(frozen=True)
class Late(hessavg.SamplingRule):
    def size_at(self, done, length, current):
        return read("size") if done >= 3 else current
"""


@pytest.fixture
def own(tmp_path, train):
    name = f"own_{uuid.uuid4().hex}"
    for path, text in {
        f"{name}.py": SOURCE,
        "problem/line.yaml": f"_target_: {name}.Line",
        "sampling/late.yaml": f"_target_: {name}.Late",
        "tolerance": "0.5",
        "size": "64",
    }.items():
        (tmp_path / path).parent.mkdir(exist_ok=True)
        (tmp_path / path).write_text(text)
    yield lambda *more, **options: train("optimizer=sgd", *more, "-cd", tmp_path, **options)
    sys.modules.pop(name, None)


def test_an_edited_rule_is_not_reused(own, tmp_path):
    first = own("sampling=late", "epochs=5")
    assert "reused" in own("sampling=late", "epochs=5").output
    (tmp_path / "size").write_text("128")
    assert own("sampling=late", "epochs=5").metrics["batch_size"].iloc[-1] == 128
    assert first.metrics["batch_size"].iloc[-1] == 64


def test_an_edit_that_shows_only_at_the_final_weights_parts_the_seeds(own, tmp_path):
    line = ("problem=line", "epochs=8", "optimizer.learning_rate=0.1")
    first = own(*line)
    (tmp_path / "tolerance").write_text("1e-6")
    other_seed, again = own(*line, "seed=1"), own(*line)
    assert [r.summary["final"]["hit"] for r in (first, other_seed, again)] == [1, 0, 0]
    assert "reused" in own(*line).output
    variants = hessavg.load_runs(tmp_path / "results").groupby("run")["variant"].first()
    assert [variants[r.runs[0].name] for r in (first, other_seed, again)] == [1, 2, 2]
    (tmp_path / "tolerance").write_text("0.5")
    assert own(*line).runs == first.runs


def test_a_checkpoint_from_before_such_an_edit_is_not_resumed(own, tmp_path, monkeypatch):
    line = ("problem=line", "epochs=12", "optimizer.learning_rate=0.1", "checkpoint_seconds=0")

    def failing(trainer, steps, advance=Trainer.advance):
        assert trainer.position.epoch < 10
        return advance(trainer, steps)

    with monkeypatch.context() as patch:
        patch.setattr(Trainer, "advance", failing)
        own(*line, ok=False)
    (tmp_path / "tolerance").write_text("1e-9")
    assert own(*line).metrics["hit"].max() == 0
    (tmp_path / "tolerance").write_text("0.5")
    assert "Resuming" in own(*line).output


def test_a_corrected_table_is_no_further_seed(train, tmp_path):
    x = np.arange(40.0)
    for slope in (1, 100):
        rows = np.column_stack([x, slope * x + np.sin(x)])
        np.savetxt(tmp_path / "t.csv", rows, delimiter=",", header="x,y", comments="")
        components.forget_problems()  # as a new process has
        train("problem=table", f"problem.dataset={tmp_path}/t.csv", "problem.target=y", "epochs=1")
    page = folder_page(tmp_path / "results")
    assert page.count("<h2") == 2
    assert "±" not in "".join(line for line in page.splitlines() if "<td" in line)
    assert set(hessavg.load_runs(tmp_path / "results")["variant"]) == {1, 2}


def test_an_edit_to_a_packaged_method_counts_and_a_comment_does_not(tmp_path):
    for name in ("hessavg", "conf"):
        shutil.copytree(ROOT / name, tmp_path / name)
    shutil.copy(ROOT / "train.py", tmp_path)
    path = tmp_path / "hessavg" / "optim" / "averaging.py"

    def after(old, new):
        path.write_text(path.read_text().replace(old, new))
        rare = ("epochs=3", "optimizer.update_every=5")
        return finish(start(tmp_path / "results", *rare, program=(tmp_path / "train.py",)))

    after("", "")
    assert "reused" in after("import jax\n", "import jax  # a comment\n")
    # This shows only once the warm-up is over.
    edited = after("self.update_every == 0)", "self.update_every == 1)")
    assert "reused, " not in edited
    assert len(list(tmp_path.glob("results/runs/*"))) == 2


def test_the_checks_of_a_sweep_grow_with_its_seeds_and_not_with_their_square(train, monkeypatch):
    checked, is_stale = [], staleness.is_stale
    monkeypatch.setattr(staleness, "is_stale", lambda *own: checked.append(1) or is_stale(*own))
    for _ in range(2):  # made, and then reused
        train("-m", "hydra/launcher=basic", "seed=range(0,12)", "epochs=1")
    assert 12 <= len(checked) <= 3 * 12
