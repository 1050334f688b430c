"""What became of a spec."""

import dataclasses
import functools

from hessavg.config.spec import RunSpec
from hessavg.store.runs import Run, RunFolder
from hessavg.store.sweeps import Outcome


@dataclasses.dataclass(frozen=True)
class JobResult:
    spec: RunSpec
    outcome: Outcome

    @property
    def folder(self) -> RunFolder | None:
        name = self.outcome.run
        return RunFolder(self.spec.results_dir / "runs" / name) if name else None

    @functools.cached_property
    def run(self) -> Run:
        """The run under the job's own config: a reused one may differ in incidental keys."""
        if self.folder and (run := self.folder.load()):
            return dataclasses.replace(run, config=self.spec.config)
        return Run(self.spec.config, {"status": "failed", "final": {}}, {})
