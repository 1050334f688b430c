"""What a user's own code computed when a run was made, and which stored run fits today's code."""

import dataclasses
import hashlib
import json
import math
from collections.abc import Iterable, Mapping
from typing import Self

from hessavg.store.runs import RunFolder

FORMAT = 1

_FILE = ".code.json"
_UNKNOWN = "unknown"


@dataclasses.dataclass(frozen=True)
class Code:
    """A user's problem or optimizer, as one run uses it.

    Attributes:
        trace: The digest of what JAX traces from it; None where that proves nothing.
        evaluation: What its part on the host gives at fixed parameters. NaN is None.
        rounding: The share by which another machine's evaluation may differ.
        versions: Of the libraries that a trace depends on.
        sources: The fingerprint of its source files as they were imported; None for an object.
    """

    trace: str | None
    evaluation: Mapping[str, float | None]
    rounding: float
    versions: Mapping[str, str | None]
    sources: str | None

    def computes_as(self, other: "Code") -> bool:
        """As far as can be seen, which with a callback is not enough to reuse a run."""
        if self.trace != other.trace or self.evaluation.keys() != other.evaluation.keys():
            return False
        pairs = ((value, other.evaluation[name]) for name, value in self.evaluation.items())
        return all(
            a is b if a is None or b is None else math.isclose(a, b, rel_tol=self.rounding)
            for a, b in pairs
        )


@dataclasses.dataclass(frozen=True)
class CodeRecord:
    """The `code` of a stored run.

    Attributes:
        key: The hash of the run's settings and data.
        fingerprint: Stands for the code in the run's hash.
        invocation: The command that made the run.
        is_assumed: Whether the run was made before this record, and judged by its source files.
    """

    code: Code
    key: str
    fingerprint: str
    invocation: str
    is_assumed: bool = False

    @classmethod
    def new(cls, code: Code, key: str, invocation: str, marks: str) -> Self:
        computed = json.dumps([code.trace or invocation, code.evaluation, marks], sort_keys=True)
        return cls(code, key, hashlib.sha256(computed.encode()).hexdigest()[:16], invocation)

    @classmethod
    def read(cls, folder: RunFolder) -> Self | None:
        if (fields := folder.read_fields(_FILE, FORMAT)) is None:
            return None
        fields["code"] = Code(**fields["code"])
        return cls(**fields)

    def write(self, folder: RunFolder) -> None:
        folder.write_fields(_FILE, FORMAT, self)

    @property
    def is_void(self) -> bool:
        return self.code.trace == _UNKNOWN

    def voided(self) -> "CodeRecord":
        """For a run during which its code changed, so that no code fits it."""
        code = dataclasses.replace(self.code, trace=_UNKNOWN, sources=None)
        return dataclasses.replace(self, code=code)


def find_run(
    wanted: CodeRecord, folders: Iterable[RunFolder]
) -> tuple[RunFolder, CodeRecord] | None:
    """The run among `folders` that the wanted code would make again, with its record from now on.

    Traces of different versions cannot be compared, so there the source files decide.
    """
    code = wanted.code
    records = ((folder, CodeRecord.read(folder)) for folder in sorted(folders, key=str))
    candidates = [(folder, r) for folder, r in records if r and r.key == wanted.key]
    for folder, record in candidates:
        is_known = code.trace is not None or record.invocation == wanted.invocation
        if is_known and code.computes_as(record.code):
            return folder, record
    alike = [(folder, r) for folder, r in candidates if r.code.sources == code.sources]
    # Where these source files have led to several runs, they do not say what is computed.
    if len(alike) == 1 and code.sources and code.trace:
        folder, record = alike[0]
        if record.code.versions != code.versions:
            return folder, dataclasses.replace(record, code=code, is_assumed=True)
    return None
