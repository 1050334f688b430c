"""Whether the data of a run can be had."""

from hessavg.config.spec import RunSpec
from hessavg.errors import InputError
from hessavg.study.execution import components


class DataFaults:
    """Says why a run's data cannot be had. Fetches or generates it, before jobs would race to."""

    def __init__(self) -> None:
        self._known: dict[object, str | None] = {}

    def __call__(self, spec: RunSpec) -> str | None:
        key = spec.problem, spec.folders
        if key not in self._known:
            try:
                components.load_problem(spec)
                self._known[key] = None
            except InputError as error:
                self._known[key] = str(error)
        return self._known[key]
