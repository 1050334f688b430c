"""Mirrors runs to Weights & Biases. The store is the record, so a fault here is only a warning."""

import contextlib
import dataclasses
import os
import shutil
import uuid
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from hessavg import console
from hessavg.files import read_json, write_json, write_text
from hessavg.store.labels import PLAIN_NAMES, SUPERSEDED, TRIALS, metric_name
from hessavg.store.runs import AXES, Row, RunFolder

FORMAT = 1

_TIMEOUT_SECONDS = 30
_OUTAGE = ".wandb-is-down"
_COSTS = set(AXES) - {"batch_size"}


@dataclasses.dataclass(frozen=True)
class Destination:
    mode: str = "disabled"
    project: str = "hessavg"
    entity: str | None = None

    def open(self, folder: Path, sweep: Path, spare_id: str | None = None, **options: Any) -> Any:
        """A W&B run; an offline one, to be synced later, if the service cannot be had.

        The id of a deleted run is refused with a time-out, as in an outage, so a `spare_id` is
        tried next. The jobs of a `sweep` wait for a service that is down only once.
        """
        os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
        import wandb

        folder.mkdir(parents=True, exist_ok=True)

        def init(mode: Any, **changed: Any) -> Any:
            settings = wandb.Settings(
                silent=True,
                console="off",
                init_timeout=_TIMEOUT_SECONDS,
                finish_timeout=4 * _TIMEOUT_SECONDS,
                finish_timeout_raises=True,  # or a run that never arrived would count as sent
            )
            return wandb.init(
                project=self.project,
                entity=self.entity,
                dir=folder,
                mode=mode,
                reinit="create_new",
                resume="allow" if mode == "online" else None,
                settings=settings,
                **options | changed,
            )

        if self.mode == "online" and not (sweep / _OUTAGE).exists():
            try:
                if not wandb.login(prompt=False, verify=False):
                    raise PermissionError("not logged in; run wandb login")
                with contextlib.suppress(*[Exception] * bool(spare_id)):
                    return init("online")
                return init("online", id=spare_id)
            except Exception as error:
                _note_outage(sweep, error)
        return init("offline")


def _note_outage(sweep: Path, error: Exception) -> None:
    console.warn(
        f"W&B is not available ({error}). The remaining runs log offline, under wandb/ in their "
        "folders. Repeat the command later to send them."
    )
    write_text(sweep / _OUTAGE, str(error))


@contextlib.contextmanager
def _forgiving() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        console.warn(f"W&B failed, and the results are only stored locally: {error}")


class Tracker:
    """One W&B run for one stored run. Its id is kept in wandb.json, for resuming.

    A workspace's panels all draw on the same runs. So each metric is logged again under the name
    of a `section`, whose panels then show no other runs.
    """

    def __init__(
        self,
        destination: Destination,
        folder: RunFolder,
        sweep: Path,
        config: Mapping[str, Any],
        group: str,
        section: str,
    ) -> None:
        self._destination, self._folder, self._sweep = destination, folder, sweep
        self._config, self._group, self._section = config, group, section
        self._path = folder.tracking_notes
        self._run: Any = None
        self._first_new = 0

    @contextlib.contextmanager
    def session(self, history: Sequence[Row]) -> Iterator[None]:
        """Opens the W&B run and catches up on `history`; at the end, marks the run's status."""
        if self._destination.mode != "disabled":
            with _forgiving():
                self._open(history)
        status = "interrupted"
        try:
            yield
            status = (self._folder.summary() or {}).get("status", status)
        except Exception:
            status = "failed"
            raise
        finally:
            if self._run is not None:
                with _forgiving():
                    self._close(status)

    def log(self, row: Row, index: int) -> None:
        """A run that went back to a checkpoint repeats rows, which W&B has and would refuse."""
        if self._run is not None and index >= self._first_new:
            run, self._run = self._run, None  # stays None after a fault, so that it warns once
            with _forgiving():
                own = {f"{self._section}/{name}": row[name] for name in row.keys() - _COSTS}
                named = {metric_name(name): value for name, value in (row | own).items()}
                run.log(named, step=index, commit=True)
                self._run = run

    def replay(self) -> None:
        """Sends a run that ended earlier, unless this destination has it."""
        if self._destination.mode == "disabled":
            return
        with _forgiving():
            if dataclasses.asdict(self._destination) not in self._notes()["sent"]:
                with self.session(self._folder.rows()):
                    pass

    def start_over(self) -> None:
        """The run gets a new id, and the old one leaves its group when W&B is next reached."""
        if self._path.exists():
            with _forgiving():
                old = self._notes()
                superseded = [*old.get(SUPERSEDED, []), old["id"]]
                write_json(self._path, _new_notes() | {SUPERSEDED: superseded})

    def _notes(self) -> dict[str, Any]:
        return read_json(self._path, FORMAT) if self._path.exists() else _new_notes()

    def _open(self, history: Sequence[Row]) -> None:
        notes, spare_id = self._notes(), _new_notes()["id"] if self._path.exists() else None
        notes[PLAIN_NAMES] = notes.get(PLAIN_NAMES, not notes["sent"])
        write_json(self._path, notes)
        self._run = run = self._destination.open(
            self._folder.path,
            self._sweep,
            spare_id,
            id=notes["id"],
            name=self._folder.path.name,
            group=self._group,
            job_type="trial" if self._section.startswith(TRIALS) else "train",
            config=dict(self._config),
        )
        if spare_id and run.id == spare_id:  # the old one may be there still, after a brief outage
            notes |= {"id": spare_id, SUPERSEDED: [*notes.get(SUPERSEDED, []), notes["id"]]}
            write_json(self._path, notes)
        for axis in AXES:
            run.define_metric(axis)
        run.define_metric("*", step_metric="eec")
        self._first_new = run.step
        for index, row in enumerate(history):
            self.log(row, index)
        if run.offline:  # this file has all rows, so the earlier ones would send some twice
            for earlier in self._folder.path.glob(f"wandb/offline-run-*-{notes['id']}"):
                if earlier.resolve() != Path(run.dir).resolve().parent:
                    shutil.rmtree(earlier, ignore_errors=True)
        if notes.get(SUPERSEDED) and not run.offline:
            _retire(f"{run.entity}/{run.project}", notes.pop(SUPERSEDED))
            write_json(self._path, notes)

    def _close(self, status: str) -> None:
        run, self._run = self._run, None
        reached = dataclasses.replace(
            self._destination, mode="offline" if run.offline else "online"
        )
        run.summary["status"] = status
        if status in ("diverged", "failed"):
            run.tags = (*run.tags, status)
        if status == "interrupted":
            run.mark_preempting()
        try:
            run.finish(exit_code=int(status != "finished"))
        except TimeoutError as error:
            _note_outage(self._sweep, error)
            return
        if status in ("finished", "diverged"):
            notes = self._notes()
            write_json(self._path, notes | {"sent": [*notes["sent"], dataclasses.asdict(reached)]})


def _new_notes() -> dict[str, Any]:
    return {"format": FORMAT, "id": uuid.uuid4().hex[:16], "sent": []}


def _retire(project: str, ids: Sequence[str]) -> None:
    """Moves runs to a group of their own, so that no mean over seeds takes them in."""
    import wandb

    for old in wandb.Api(timeout=_TIMEOUT_SECONDS).runs(project, {"name": {"$in": list(ids)}}):
        old.group = SUPERSEDED
        old.tags = [*old.tags, SUPERSEDED]
        old.update()


def log_sweep(
    destination: Destination, sweep: Path, records: Sequence[Mapping[str, Any]], figure: Path
) -> None:
    """Logs a sweep's table and its figure to a run of the job type "summary"."""
    if destination.mode == "disabled":
        return
    with _forgiving(), destination.open(sweep, sweep, name=sweep.name, job_type="summary") as run:
        import pandas as pd
        import wandb

        table = pd.DataFrame(records)
        pictures = {"figure": wandb.Image(str(figure))} if figure.exists() else {}
        run.log({"table": wandb.Table(dataframe=table, allow_mixed_types=True), **pictures})
