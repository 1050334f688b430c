"""Finds the folder of a run: by its settings and data, and by what a user's own code computes."""

import contextlib
import dataclasses
import functools
import inspect
import json
import uuid
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hessavg import console
from hessavg.config import objects
from hessavg.config.spec import RunSpec
from hessavg.store.code import Code, CodeRecord, find_run
from hessavg.store.identity import fingerprint, group_hash, run_hash
from hessavg.store.probes import Probe
from hessavg.store.runs import RunFolder, stored_seeds
from hessavg.study.execution import components, own_code, staleness
from hessavg.tracing import changed_flags
from hessavg.training import devices
from hessavg.training.task import Task

# Stored runs without these marks had paid for no derivative, or had not noted their rule's code.
_CHARGED, _OWN_RULE = np.zeros(2), np.zeros(3)


class Place(NamedTuple):
    """`record` is None for packaged code. `task` shares compiled code only with equal code."""

    task: Task
    folder: RunFolder
    code_fingerprint: str
    probe: Probe
    record: CodeRecord | None = None


def place_of(spec: RunSpec, task: Task, invocation: str) -> Place:
    code = None
    if spec.has_own_code:
        code, of_step = own_code.describe(spec, task)
        if of_step:
            computed = invocation if of_step.callbacks else of_step.digest
            task = dataclasses.replace(
                task, optimizer=dataclasses.replace(task.optimizer, code=computed)
            )
    finder = _Finder(spec, task, code, invocation, _marks(spec, task))
    (revision,) = devices.largest_among_hosts([_revision(finder) if devices.is_leader() else 0])
    finder = finder.revised(revision)
    folder, record = finder.find()
    if code is None or record is None:
        return Place(task, folder, fingerprint(finder.marks), finder.probe)
    if devices.is_leader():
        if record != CodeRecord.read(folder):
            record.write(folder)
        _say_what_is_unknown(record)
        if task.optimizer.charge.is_derived:
            _flag_undercharged(finder)
    name = devices.from_leader(folder.path.name.encode()).decode()
    folder, record = RunFolder(folder.path.with_name(name)), dataclasses.replace(record, code=code)
    return Place(task, folder, record.fingerprint, finder.probe, record)


@dataclasses.dataclass(frozen=True)
class _Finder:
    """Looks for the run with these `marks` in its hash. `code` is None if all is packaged."""

    spec: RunSpec
    task: Task
    code: Code | None
    invocation: str
    marks: list[np.ndarray]

    @property
    def probe(self) -> Probe:
        return Probe(fingerprint(self.marks) if self.marks else "", self._data_fingerprint)

    def revised(self, revision: int) -> "_Finder":
        return dataclasses.replace(
            self, marks=[*self.marks, *[np.array([revision])] * bool(revision)]
        )

    def with_seed(self, seed: int) -> "_Finder":
        spec = self.spec.with_seed(seed)
        return dataclasses.replace(
            self, spec=spec, task=dataclasses.replace(self.task, loop=spec.loop)
        )

    def find(self, by_name: bool = False) -> tuple[RunFolder, CodeRecord | None]:
        """The stored run, or else a new folder. `by_name` spares a search for renamed folders."""
        spec, marks = self.spec, fingerprint(self.marks)

        def folder_of(code_fingerprint: str) -> RunFolder:
            lookup = RunFolder.called if by_name else RunFolder.of
            return lookup(spec.results_dir, spec.name, self._hash(code_fingerprint))

        if self.code is None:
            return folder_of(marks), None
        wanted = CodeRecord.new(self.code, self._hash(marks), self.invocation, marks)
        if found := find_run(wanted, RunFolder.all_called(spec.results_dir, spec.name)):
            return found
        by_sources = fingerprint([*_source_files(spec), *self.marks])
        untraced = folder_of(by_sources)
        if untraced.path.exists() and CodeRecord.read(untraced) is None:
            return untraced, dataclasses.replace(wanted, fingerprint=by_sources, is_assumed=True)
        taken = CodeRecord.read(folder_of(wanted.fingerprint))
        if taken and not taken.code.computes_as(wanted.code):  # its code changed while it ran
            wanted = dataclasses.replace(wanted, fingerprint=uuid.uuid4().hex[:16])
        return folder_of(wanted.fingerprint), wanted

    def has_stale_run(self, other_seeds: set[int]) -> bool:
        """With its own seed or another. The jobs of a command do not each check the others anew."""
        spec, own_seed = self.spec, self.spec.loop.seed
        group = group_hash(spec.config, self._data_fingerprint, fingerprint(self.marks))
        passed = _seeds_passed(self.invocation, spec.results_dir, group, repr(self.code))
        has_own_metrics = bool(spec.problem.own_targets())
        for seed in sorted({own_seed} | (other_seeds - passed)):
            finder = self.with_seed(seed)
            folder, _ = finder.find(by_name=seed != own_seed)
            if folder.path.exists() and staleness.is_stale(
                folder, finder.task, finder.probe, has_own_metrics
            ):
                return True
            passed.add(seed)
        return False

    @property
    def _data_fingerprint(self) -> str:
        return components.load_problem(self.spec).data_fingerprint

    def _hash(self, code_fingerprint: str) -> str:
        return run_hash(self.spec.config, self._data_fingerprint, code_fingerprint)


@functools.lru_cache(maxsize=4096)
def _seeds_passed(invocation: str, results_dir: Path, group: str, code: str) -> set[int]:
    """Those of a group that this process has found not to be stale. The caller adds to them."""
    return set()


def forget() -> None:
    _seeds_passed.cache_clear()


def _revision(finder: _Finder) -> int:
    """The first in which no stored seed is stale. Its number is part of the hash, unless it is 0.

    All seeds are checked, so that those of edited code never stand beside the earlier ones.
    """
    spec = finder.spec
    seeds, revision = stored_seeds(spec.results_dir, spec.method_name), 0
    while finder.revised(revision).has_stale_run(seeds):
        revision += 1
    if revision:
        console.say_once(
            "Note: some stored runs were made by code that computed other steps or metrics than "
            "today's. They are kept, and are not reused."
        )
    return revision


def _flag_undercharged(finder: _Finder) -> None:
    """The same run without the mark of its charge had paid for none of its derivatives."""
    marks = [mark for mark in _marks(finder.spec, finder.task) if mark is not _CHARGED]
    folder, _ = dataclasses.replace(finder, marks=marks).find()
    if (summary := folder.summary()) and summary.get("is_cost_known", True):
        folder.finish(summary | {"is_cost_known": False})


def check_unchanged(spec: RunSpec, place: Place) -> None:
    """A file that the code reads may change while it runs. No later command then takes the run."""
    if place.record is None:
        return
    code, _ = own_code.describe(spec, place.task, anew=True)
    if devices.largest_among_hosts([not code.computes_as(place.record.code)])[0]:
        components.forget_own_code()
        own_code.forget()
        if devices.is_leader():
            place.record.voided().write(place.folder)
            console.warn(
                "Your own code computed something else at the end of a run than at "
                "its start, as when it reads the clock, or a file that has changed. That run is "
                "kept, and will not be reused.",
                once=True,
            )


def _marks(spec: RunSpec, task: Task) -> list[np.ndarray]:
    """What else decides the result. Most runs have none of these."""
    marks = []
    if spec.problem.declares("hashes_gradient_reuse") and task.optimizer.reuses_gradient:
        marks.append(np.zeros(1))
    if flags := changed_flags():
        marks.append(np.frombuffer(json.dumps(flags).encode(), np.uint8))
    if task.optimizer.charge.is_derived:
        marks.append(_CHARGED)
    if spec.rule.own_targets():
        marks.append(_OWN_RULE)
    return marks


def _source_files(spec: RunSpec) -> list[np.ndarray]:
    """The files in the hash of a stored run that has no record of its code."""
    files = []
    for component in (spec.problem, spec.optimizer):
        if not (component.is_packaged or objects.is_object(component.target_path)):
            with contextlib.suppress(TypeError, OSError):  # it has no source file
                content = Path(inspect.getfile(component.target)).read_bytes()
                files.append(np.frombuffer(content, np.uint8))
    return files


def _say_what_is_unknown(record: CodeRecord) -> None:
    if record.is_assumed:
        console.say_once(
            "Note: some runs of your own code were made with another version of JAX or hessavg, so "
            "they were judged by their source files alone. If a file that those import or read has "
            "changed since, pass force=true."
        )
    elif record.code.trace is None:
        console.say_once(
            "Note: your own code has a callback, into which JAX cannot see. Each "
            "command therefore computes its runs again from the start, and keeps the earlier ones."
        )
