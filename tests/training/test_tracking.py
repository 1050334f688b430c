import contextlib
import json
import struct
import time
from types import SimpleNamespace
from unittest.mock import MagicMock

import pytest
import wandb
from google.protobuf.message import DecodeError
from wandb.proto import wandb_internal_pb2

import hessavg
from hessavg.errors import InputError
from hessavg.report import dashboard
from hessavg.store.labels import metric_name
from hessavg.store.runs import RunFolder
from hessavg.training.loop import Trainer
from hessavg.training.tracking import Destination, Tracker
from tests.support import FIXTURES, metrics, only_run

OFFLINE = "wandb.mode=offline"


@pytest.fixture(autouse=True, scope="module")
def stop_the_wandb_service():
    yield
    wandb.teardown()


def records(path):
    """A .wandb file is a LevelDB log: blocks of 32 KiB, in which a record may be split."""
    content, position, pending = path.read_bytes(), 7, b""
    while position + 7 <= len(content):
        if (room := -position % 32768) and room < 7:
            position += room
            continue
        _, length, kind = struct.unpack_from("<IHB", content, position)
        pending += content[position + 7 : position + 7 + length]
        position += 7 + length
        if kind in (1, 4):  # whole, or the last part
            yield wandb_internal_pb2.Record.FromString(pending)
            pending = b""


def flushed_records(path):
    """W&B's service may write the file only after `finish` has returned."""
    deadline = time.monotonic() + 30
    while True:
        with contextlib.suppress(DecodeError):  # a record that is half written
            found = list(records(path))
            if any(record.HasField("exit") for record in found):
                return found
        assert time.monotonic() < deadline, f"{path} has no exit record"
        time.sleep(0.02)


def values(items):
    return {item.key or ".".join(item.nested_key): json.loads(item.value_json) for item in items}


def read(folder):
    """The W&B runs under a folder, oldest first."""
    runs = []
    for path in sorted(folder.glob("wandb/offline-run-*/*.wandb")):
        found = flushed_records(path)
        of = lambda kind: [getattr(r, kind) for r in found if r.HasField(kind)]  # noqa: B023, E731
        runs.append(
            {
                "run": of("run")[-1],
                "config": values(of("run")[0].config.update),
                "history": [values(record.item) for record in of("history")],
                "summary": values(item for record in of("summary") for item in record.update),
                "axes": {m.glob_name or m.name: m.step_metric for m in of("metric")},
                "exit": of("exit")[0].exit_code,
            }
        )
    return runs


def test_a_sweep_leaves_a_run_for_each_job_and_the_dashboard_names_what_they_log(train, tmp_path):
    result = train("-m", "optimizer=dan,adam", "seed=0,1", "epochs=3", OFFLINE)
    logged = [run for folder in result.runs for run in read(folder)]
    assert len({run["run"].run_id for run in logged}) == len(logged) == 4
    groups = [run["run"].run_group for run in logged]
    assert groups[0] == groups[1] != groups[2] == groups[3]
    assert [run["config"]["seed"] for run in logged] == [0, 1, 0, 1]
    assert [run["config"]["optimizer"]["learning_rate"] for run in logged] == [
        0.03,
        0.03,
        0.01,
        0.01,
    ]
    for folder, run in zip(result.runs, logged, strict=True):
        for name, column in metrics(folder).items():
            assert [row[name] for row in run["history"]] == column.tolist()
        assert (run["exit"], run["summary"]["status"], run["axes"]["*"]) == (0, "finished", "eec")
    (overview,) = read(result.sweep)
    assert {"table", "figure"} <= {key.partition(".")[0] for key in overview["history"][0]}

    workspace = dashboard.build(tmp_path / "results", "team", "project")
    plots = [panel for section in workspace.sections[:-1] for panel in section.panels]
    assert {panel.x for panel in plots} == {"eec", "epoch", "seconds"}
    assert (
        {"suboptimality"} < {y for panel in plots for y in panel.y} < logged[0]["history"][0].keys()
    )
    assert workspace.settings.max_runs > 48
    with pytest.raises(InputError, match="wandb login"):
        dashboard.save(workspace, tmp_path)


def test_diverged_and_failed_runs_are_marked(train):
    diverged = train("optimizer=sgd", "optimizer.learning_rate=1e30", OFFLINE)
    failed = train("problem=stateful", "problem.fault=late", OFFLINE, *FIXTURES, ok=False)
    for status, result in (("diverged", diverged), ("failed", failed)):
        (run,) = read(result.runs[0])
        assert (run["exit"], run["summary"]["status"], run["run"].tags) == (1, status, [status])


def test_a_resumed_run_keeps_its_id(train, monkeypatch, tmp_path):
    advance = Trainer.advance

    def stopping(self, steps):
        if self.position.epoch == 2:
            raise KeyboardInterrupt
        return advance(self, steps)

    with monkeypatch.context() as patch:
        patch.setattr(Trainer, "advance", stopping)
        train("epochs=4", "checkpoint_seconds=0", OFFLINE, ok=False)
    (first,) = read(only_run(tmp_path / "results"))
    (last,) = read(train("epochs=4", OFFLINE).runs[0])  # which has all rows, and stands alone
    assert (first["summary"]["status"], last["summary"]["status"]) == ("interrupted", "finished")
    assert first["run"].run_id == last["run"].run_id
    assert [row["epoch"] for row in last["history"]] == [0, 1, 2, 3, 4]


def test_a_reused_run_is_sent_once(train):
    for mode in ("disabled", "offline", "offline"):
        result = train("epochs=2", f"wandb.mode={mode}")
    (run,) = read(result.runs[0])
    assert len(run["history"]) == 3


def test_without_an_account_the_run_is_logged_offline(train, monkeypatch):
    monkeypatch.setattr(wandb, "login", lambda **_: False)
    result = train("epochs=2", "wandb.mode=online")
    assert "wandb login" in result.output
    assert len(read(result.runs[0])) == 1


@pytest.mark.parametrize("broken", ["wandb.init", "wandb.Run.log"])
def test_a_fault_in_wandb_loses_nothing(train, monkeypatch, broken):
    def fault(*_, **__):
        raise RuntimeError("out of order")

    monkeypatch.setattr(broken, fault)
    result = train("epochs=2", OFFLINE)
    assert "out of order" in result.output
    assert (result.summary["status"], len(result.metrics)) == ("finished", 3)


@pytest.fixture
def service(monkeypatch):
    """Stands in for W&B's service, and notes what reaches it."""
    seen = SimpleNamespace(opened=[], runs={}, fault=None, deleted=set())

    def init(*, mode, settings, id=None, group=None, **_):
        seen.opened.append(mode)
        if mode == "online" and (seen.fault == "init" or id in seen.deleted):
            raise TimeoutError("Run initialization has timed out")

        def finish(**_):
            if mode == "online" and seen.fault == "finish" and settings.finish_timeout_raises:
                raise TimeoutError("Timed out finishing run.")

        def ignore(*_, **__):
            pass

        run = SimpleNamespace(offline=mode == "offline", step=0, summary={}, tags=(), group=group)
        vars(run).update(entity="e", project="p", finish=finish, id=id, keys=set())
        vars(run).update(
            log=lambda row, **_: run.keys.update(row), define_metric=ignore, update=ignore
        )
        seen.runs[id] = run
        return run

    def runs(_, filters):
        return [seen.runs[name] for name in set(filters["name"]["$in"]) - seen.deleted]

    monkeypatch.setattr(wandb, "login", lambda **_: True)
    monkeypatch.setattr(wandb, "init", init)
    monkeypatch.setattr(wandb, "Api", lambda **_: SimpleNamespace(runs=runs))
    for module in ("sweep", "comparison.running"):
        monkeypatch.setattr(f"hessavg.study.{module}.log_sweep", lambda *_: None)
    return seen


@pytest.mark.parametrize("fault", ["init", "finish"])
def test_a_service_that_is_down_is_waited_for_once_and_gets_the_runs_later(train, service, fault):
    sweep = ("-m", "seed=0,1,2", "epochs=1", "wandb.mode=online")
    service.fault = fault
    assert train(*sweep).output.count("W&B is not available") == 1
    assert service.opened.count("online") == 1
    service.fault, service.opened = None, []
    for _ in range(2):
        train(*sweep)
    assert service.opened == ["online"] * 3


def test_force_takes_the_old_run_out_of_its_group(train, service):
    for force in ("false", "true"):
        train("epochs=1", "wandb.mode=online", f"force={force}")
    old, new = service.runs.values()
    assert old.group == "superseded" != new.group


def test_the_dashboard_is_updated_in_place(train, service, tmp_path, monkeypatch):
    views = {}

    def save(workspace):
        address = next((a for a, view in views.items() if view is workspace), f"view {len(views)}")
        views[address] = workspace
        return SimpleNamespace(url=address)

    monkeypatch.setattr(dashboard.workspaces.Workspace, "save", save)
    monkeypatch.setattr(dashboard.workspaces.Workspace, "from_url", views.__getitem__)
    for held_out in (0, 50):
        train("epochs=1", f"problem.n_test={held_out}")
        dashboard.save(dashboard.build(tmp_path / "results", "team", "project"), tmp_path)
    (view,) = views.values()
    assert "test_accuracy" in [panel.title for panel in view.sections[-2].panels]


def test_a_deleted_run_gets_a_new_id_and_the_sweep_stays_online(train, service):
    run = "-m", "problem=stateful", "wandb.mode=online", *FIXTURES
    train(*run, "problem.fault=late", ok=False)
    service.deleted = set(service.runs)
    result = train(*run, "problem.fault=late,none", ok=False)
    assert "offline" not in service.opened
    assert json.loads((result.runs[0] / "wandb.json").read_text())["id"] not in service.deleted


def test_each_problem_has_a_section_that_only_its_winners_log_to(service, tmp_path):
    keys = ["problem.n_train=50,60", "wandb.mode=online", "hydra/launcher=basic"]
    hessavg.compare(
        "logreg", ["sgd", "adam"], budget=2, trials=4, seeds=2, results_dir=tmp_path, overrides=keys
    )
    *problems, trials, _, _ = dashboard.build(tmp_path, "team", "project").sections

    def shown(panel):
        return [run.group for run in service.runs.values() if panel.y[0] in run.keys]

    groups = [shown(section.panels[0]) for section in problems]
    assert [(len(own), len(set(own))) for own in groups] == [(4, 2)] * 2
    assert not set(groups[0]) & set(groups[1])
    assert [(len(own), len(set(own))) for own in map(shown, trials.panels)] == [(8, 2)] * 2


@pytest.mark.parametrize(
    ("name", "plain"), [("f1 (macro)", "f1_macro_"), ("2-norm", "_2_norm"), ("a-b/c", "a_b/c")]
)
def test_names_of_metrics_follow_wandbs_rules(name, plain):
    assert metric_name(name) == plain


def test_rows_that_wandb_has_are_not_sent_again_after_going_back(tmp_path, monkeypatch):
    run = MagicMock(step=3, offline=True, dir=tmp_path)
    monkeypatch.setattr(Destination, "open", lambda *_, **__: run)
    tracker = Tracker(Destination("offline"), RunFolder(tmp_path), tmp_path, {}, "group", "section")
    with tracker.session([{"eec": 0}, {"eec": 1}]):
        for index in (2, 3, 4):
            tracker.log({"eec": index}, index)
    assert [call.kwargs["step"] for call in run.log.call_args_list] == [3, 4]
