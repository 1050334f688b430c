"""One job, in whichever process: from a run spec to a run in the store."""

import dataclasses
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

from hessavg import compiler, console
from hessavg.config.command import GROUPS, group_of, key_of, readable
from hessavg.config.spec import RunSpec
from hessavg.errors import report
from hessavg.problems import inspection
from hessavg.store import identity, labels
from hessavg.store.sweeps import Outcome, write_outcome
from hessavg.study.execution import (
    charges,
    compilation_cache,
    components,
    identify,
    own_code,
    staleness,
)
from hessavg.study.execution.optimizers import build_optimizer
from hessavg.tracing import changed_flags
from hessavg.training import devices, hosts, runner
from hessavg.training.task import Task
from hessavg.training.tracking import Destination, Tracker

_FEW_ROWS = 32  # of a batch, on each device


@dataclasses.dataclass(frozen=True)
class Order:
    """A spec, with the invocation's folder and its own number there."""

    spec: RunSpec
    sweep: Path
    number: int

    @property
    def is_linear(self) -> bool:
        """Whether it trains this package's linear model, on one device."""
        return self.spec.problem.declares("is_linear") and self.spec.devices == 1

    @functools.cached_property
    def kind(self) -> object:
        """Equal for runs that share their data and their compiled code."""
        spec = self.spec
        data = spec.problem, spec.precision, spec.validation, spec.deterministic
        return *data, spec.rule, build_optimizer(spec)


def carry_out(
    order: Order,
    on_progress: Callable[[float], None] = lambda _: None,
    in_callers_process: bool = False,
) -> Outcome:
    """Runs the job and notes its outcome. A failure is noted, not raised.

    `in_callers_process` has it leave that process's JAX settings alone.
    """
    spec, name, failure, reused = order.spec, None, None, False
    try:
        hosts_of = spec.distributed
        devices.join_hosts(hosts_of.coordinator, hosts_of.processes, hosts_of.process_id)
        if not in_callers_process:
            compilation_cache.use(spec.folders.cache / "jax")
        if order.is_linear and not in_callers_process:
            compiler.fuse_small_loops()
        # A context, because one process runs one job after another.
        with hosts.failing_together(spec.results_dir), jax.enable_x64(spec.precision == "float64"):
            task = components.build_task(spec)
            _advise(spec, task)
            place = identify.place_of(spec, task, order.sweep.name)
            name = place.folder.path.name
            reused = runner.run(_job(order, place, on_progress))
    except Exception as error:
        failure = report(error)
    outcome = Outcome(dict(spec.config), name, failure, reused)
    if devices.is_leader():
        write_outcome(order.sweep, order.number, outcome)
    return outcome


def forget_own_code() -> None:
    """At the start of a command, in a process that may have run others."""
    components.forget_own_code()
    own_code.forget()
    staleness.forget()
    identify.forget()


def _job(order: Order, place: identify.Place, on_progress: Callable[[float], None]) -> runner.Job:
    spec, folder = order.spec, place.folder
    data_fingerprint = components.load_problem(spec).data_fingerprint
    provenance: dict[str, Any] = {
        "data_fingerprint": data_fingerprint,
        "settings_key": spec.settings_key,
    }
    if flags := changed_flags():
        provenance["jax_flags"] = flags
    return runner.Job(
        task=place.task,
        folder=folder,
        config=spec.config,
        identity=provenance,
        tracker=_tracker(order, place),
        probe=place.probe,
        has_own_metrics=bool(spec.problem.own_targets()),
        checkpoint_seconds=spec.checkpoint_seconds,
        force=order.sweep.name if spec.force else None,
        on_progress=on_progress,
        before_storing=lambda: identify.check_unchanged(spec, place),
    )


def _tracker(order: Order, place: identify.Place) -> Tracker:
    spec, data_fingerprint = order.spec, place.probe.data_fingerprint
    destination = spec.wandb if devices.is_leader() else Destination()
    section, group = labels.problem_label(spec.config, data_fingerprint), ""
    if spec.is_trial:  # a group for each would crowd the winners out
        section, group = labels.TRIALS + section, f"{labels.TRIALS}{section}-{spec.optimizer.name}"
    elif destination.mode != "disabled":
        own_hash = identity.group_hash(spec.config, data_fingerprint, place.code_fingerprint)
        group = labels.group_name(spec.results_dir, _described(spec), own_hash)
    return Tracker(destination, place.folder, order.sweep, spec.config, group, section)


def _described(spec: RunSpec) -> str:
    """The method, and each setting that the command has changed, but for the seed."""
    named = (*GROUPS, "seed", "problem.dataset")
    changed = [
        readable(text).lstrip("+").removeprefix("optimizer.")
        for text in spec.overrides
        if group_of(text) in identity.DECIDING_KEYS and key_of(text) not in named
    ]
    return ", ".join([spec.method_name, *changed])


def _advise(spec: RunSpec, task: Task) -> None:
    problem = task.problem
    if problem.data_notes:
        console.say_once(problem.data_notes)
    if question := inspection.unknown_direction(problem):
        console.warn(f"{question} Until then, smaller counts as better.", once=True)
    if not task.optimizer.charge.is_known:
        console.warn(charges.uncounted_note(spec.optimizer.name), once=True)
    if not spec.problem.is_packaged and inspection.tests_at_random(problem):
        console.warn(
            f"The loss of {type(problem).__name__} uses batch.key in an evaluation, so test_loss "
            "is measured with any dropout on. Turn that off where batch.training is false, or "
            "define test_metrics.",
            once=True,
        )
    count, size = task.layout.mesh.size, task.sampling.first_size(problem.count_rows())
    if count > 1 and size / count < _FEW_ROWS:
        console.say_once(
            f"Note: each of the {count} devices gets only {size / count:.3g} rows of a batch, and "
            "they wait for each other at every step. One GPU a run is probably quicker: pass "
            "devices=1, and a sweep runs side by side."
        )
    may_pay_twice = task.optimizer.reuses_gradient and not spec.problem.is_packaged
    if may_pay_twice and inspection.seems_deterministic(problem):
        console.warn(
            f"{type(problem).__name__} does not set is_deterministic, so a line search pays twice "
            "for each gradient. Its loss seems to use no key, no state and no other row. If so, "
            "set is_deterministic = True in the class, or pass deterministic=true.",
            once=True,
        )
