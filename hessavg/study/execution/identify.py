"""Finds the folder of a run: by its settings and data, and by what a user's own code computes."""

import contextlib
import dataclasses
import inspect
import json
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hessavg import console
from hessavg.config import objects
from hessavg.config.spec import RunSpec
from hessavg.store.code import CodeRecord, find_run
from hessavg.store.identity import fingerprint, run_hash
from hessavg.store.runs import RunFolder
from hessavg.study.execution import components, own_code
from hessavg.tracing import changed_flags
from hessavg.training import devices
from hessavg.training.loop import Task


class Place(NamedTuple):
    """`record` is None for packaged code. `task` shares compiled code only with equal code."""

    task: Task
    folder: RunFolder
    code_fingerprint: str
    record: CodeRecord | None = None


def place_of(spec: RunSpec, task: Task, invocation: str) -> Place:
    data_fingerprint = components.load_problem(spec).data_fingerprint
    marks = _marks(spec, task)

    def folder_of(code_fingerprint: str) -> RunFolder:
        own_hash = run_hash(spec.config, data_fingerprint, code_fingerprint)
        return RunFolder.of(spec.results_dir, spec.name, own_hash)

    if not (spec.problem.own_targets() or spec.optimizer.own_targets()):
        return Place(task, folder_of(fingerprint(marks)), fingerprint(marks))

    code, optimizer_trace = own_code.describe(spec, task)
    if optimizer_trace:
        computed = invocation if optimizer_trace.callbacks else optimizer_trace.digest
        optimizer = dataclasses.replace(task.optimizer, code=computed)
        task = dataclasses.replace(task, optimizer=optimizer)
    key = run_hash(spec.config, data_fingerprint, fingerprint(marks))
    wanted = CodeRecord.new(code, key, invocation, fingerprint(marks))
    folder, record = folder_of(wanted.fingerprint), wanted
    if devices.is_leader():
        folder, record = _stored_or_new(spec, wanted, folder_of, marks)
        if record != CodeRecord.read(folder):
            record.write(folder)
        _say_what_is_unknown(record)
    name = devices.from_leader(folder.path.name.encode()).decode()
    folder = RunFolder(folder.path.with_name(name))
    return Place(task, folder, record.fingerprint, dataclasses.replace(record, code=code))


def _stored_or_new(
    spec: RunSpec,
    wanted: CodeRecord,
    folder_of: Callable[[str], RunFolder],
    marks: list[np.ndarray],
) -> tuple[RunFolder, CodeRecord]:
    if found := find_run(wanted, RunFolder.all_called(spec.results_dir, spec.name)):
        return found
    by_sources = fingerprint([*_source_files(spec), *marks])
    untraced = folder_of(by_sources)
    if untraced.path.exists() and CodeRecord.read(untraced) is None:
        return untraced, dataclasses.replace(wanted, fingerprint=by_sources, is_assumed=True)
    taken = CodeRecord.read(folder_of(wanted.fingerprint))
    if taken and not taken.code.computes_as(wanted.code):  # its code changed while it ran
        wanted = dataclasses.replace(wanted, fingerprint=uuid.uuid4().hex[:16])
    return folder_of(wanted.fingerprint), wanted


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
                "Your problem or optimizer computed something else at the end of a run than at "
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
            "Note: your problem or optimizer has a callback, into which JAX cannot see. Each "
            "command therefore computes its runs again from the start, and keeps the earlier ones."
        )
