"""What is kept with a run to tell whether today's code would make it again."""

import dataclasses
import hashlib
from collections.abc import Mapping
from pathlib import Path
from typing import Self

from hessavg.store.runs import RunFolder

FORMAT = 1
_FILE = ".probe.json"
_COMPUTING = ("optim", "problems", "sampling", "solve", "study/theory", "training")  # packages


def _source_digest() -> str:
    digest, package = hashlib.sha256(), Path(__file__).parents[1]
    for path in sorted(path for name in _COMPUTING for path in (package / name).rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:16]


SOURCE = _source_digest()  # as it is imported; the files may be edited while runs go on


@dataclasses.dataclass(frozen=True)
class Probe:
    """The evidence of one run.

    Attributes:
        marks: The fingerprint of what the run's hash has besides settings, data and own code.
        moves: By the number of some first steps, the length and a projection of the move so far.
        metrics: Of a user's problem, at the weights that are kept beside the latest checkpoint.
        source: The digest of this package's source that is known to make the run.
        other_source: The latest one that is known not to.
    """

    marks: str
    data_fingerprint: str
    moves: Mapping[str, list[float | None]] = dataclasses.field(default_factory=dict)
    metrics: Mapping[str, float | None] = dataclasses.field(default_factory=dict)
    source: str | None = SOURCE
    other_source: str | None = None

    @classmethod
    def read(cls, folder: RunFolder) -> Self | None:
        fields = folder.read_fields(_FILE, FORMAT)
        return None if fields is None else cls(**fields)

    def write(self, folder: RunFolder) -> None:
        folder.write_fields(_FILE, FORMAT, self)
