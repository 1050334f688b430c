"""One job, in whichever process: from a run spec to a run in the store."""

import dataclasses
import functools
import os
from collections.abc import Callable
from pathlib import Path

import jax

from hessavg import console
from hessavg.config.spec import RunSpec
from hessavg.errors import report
from hessavg.problems import inspection
from hessavg.store import identity, labels
from hessavg.store.runs import RunFolder
from hessavg.store.sweeps import Outcome, write_outcome
from hessavg.study.execution import components
from hessavg.study.execution.optimizers import build_optimizer
from hessavg.training import compiler, devices, hosts, runner
from hessavg.training.loop import Task
from hessavg.training.tracking import Destination, Tracker


@dataclasses.dataclass(frozen=True)
class Order:
    """A spec, with the invocation's folder and its own number there."""

    spec: RunSpec
    sweep: Path
    number: int

    @property
    def is_linear(self) -> bool:
        """Whether it trains this package's linear model, on one device."""
        spec = self.spec
        return spec.problem.target_path.startswith("hessavg.problems.logreg.") and spec.devices == 1

    @functools.cached_property
    def kind(self) -> object:
        """Equal for runs that share their data and their compiled code."""
        spec = self.spec
        data = spec.problem, spec.precision, spec.validation, spec.deterministic
        return *data, spec.sampling, build_optimizer(spec)


def carry_out(
    order: Order, on_progress: Callable[[float], None] = lambda _: None, is_guest: bool = False
) -> Outcome:
    """Runs the job and notes its outcome. A failure is noted, not raised.

    A guest in a user's process leaves its JAX settings alone.
    """
    spec, name, failure, reused = order.spec, None, None, False
    try:
        hosts_of = spec.distributed
        devices.join_hosts(hosts_of.coordinator, hosts_of.processes, hosts_of.process_id)
        if not is_guest:
            _cache_compilations(spec.folders.cache / "jax")
        if order.is_linear and not is_guest:
            compiler.fuse_small_loops()
        # A context, because one process runs one job after another.
        with hosts.failing_together(spec.results_dir), jax.enable_x64(spec.precision == "float64"):
            job = _build(order, on_progress)
            name = job.folder.path.name
            reused = runner.run(job)
    except Exception as error:
        failure = report(error)
    outcome = Outcome(dict(spec.config), name, failure, reused)
    if devices.is_leader():
        write_outcome(order.sweep, order.number, outcome)
    return outcome


def _build(order: Order, on_progress: Callable[[float], None]) -> runner.Job:
    spec = order.spec
    task = components.build_task(spec)
    _advise(spec, task)
    data_fingerprint = components.load_problem(spec).data_fingerprint
    fingerprints = data_fingerprint, components.code_fingerprint(spec)
    folder = RunFolder.of(
        spec.results_dir, spec.name, identity.run_hash(spec.config, *fingerprints)
    )
    group = f"{spec.method_name}-{identity.group_hash(spec.config, *fingerprints)}"
    section = labels.problem_label(spec.config, data_fingerprint)
    if spec.is_trial:  # a group for each would crowd the winners out
        section, group = labels.TRIALS + section, f"{labels.TRIALS}{section}-{spec.optimizer.name}"
    destination = spec.wandb if devices.is_leader() else Destination()
    return runner.Job(
        task=task,
        folder=folder,
        config=spec.config,
        identity={"data_fingerprint": data_fingerprint, "settings_key": spec.settings_key},
        tracker=Tracker(destination, folder, order.sweep, spec.config, group, section),
        checkpoint_seconds=spec.checkpoint_seconds,
        force=order.sweep.name if spec.force else None,
        on_progress=on_progress,
    )


def _advise(spec: RunSpec, task: Task) -> None:
    problem = task.problem
    if problem.data_notes:
        console.say_once(problem.data_notes)
    if question := inspection.unknown_direction(problem):
        console.warn(f"{question} Until then, smaller counts as better.", once=True)
    may_pay_twice = task.optimizer.reuses_gradient and not spec.problem.is_packaged
    if may_pay_twice and inspection.seems_deterministic(problem):
        console.warn(
            f"{type(problem).__name__} does not set is_deterministic, so a line search pays twice "
            "for each gradient. Its loss seems to use no key, no state and no other row. If so, "
            "set is_deterministic = True in the class, or pass deterministic=true.",
            once=True,
        )


@functools.cache
def _cache_compilations(folder: Path) -> None:
    """Later starts load compiled code from disk, unless the user has set JAX's cache up."""
    if jax.distributed.is_initialized():
        # Only one host would find the code there, and on JAX 0.12 they then wait for each other.
        jax.config.update("jax_enable_compilation_cache", False)
    elif "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
