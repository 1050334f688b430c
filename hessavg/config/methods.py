"""The methods of a comparison: each optimizer's fixed overrides, and the ranges that are tuned."""

import dataclasses
import itertools
import shlex
from collections.abc import Mapping, Sequence
from typing import Any

from hessavg.config.command import group_of, key_of, prepare, readable
from hessavg.config.compose import Composer, as_override
from hessavg.config.search import Range, Search
from hessavg.config.spec import RunSpec
from hessavg.errors import InputError
from hessavg.store.identity import DECIDING_KEYS

_ANY_PROBLEM = ("dan", "dan2", "adamw", "nesterov", "sophia")
_DENSE_PARAMETERS = 500  # up to which FAN is among the defaults
_STEP_SPAN = 100  # either way from the step size of an optimizer without a search space
_SCHEDULE = {"schedule.shape": "linear", "schedule.warmup": 0.05}
_VALIDATION = 0.2


@dataclasses.dataclass(frozen=True)
class Method:
    """An optimizer on a problem: the overrides of all its runs, and the ranges of the rest."""

    label: str
    optimizer: str
    space: dict[str, Range]
    overrides: tuple[str, ...]
    composer: Composer

    def spec(self, settings: Mapping[str, float], seed: int, marks: int | None = None) -> RunSpec:
        overrides = [*self.overrides, *_tuned(settings), f"seed={seed}"]
        return self.composer.spec([*overrides, f"marks={marks}"] if marks else overrides)

    def command(self, settings: Mapping[str, float], seeds: Sequence[int], portable: bool) -> str:
        """If `portable`, without the folders and the launcher of this machine."""
        kept = [text for text in self.overrides if group_of(text) in DECIDING_KEYS or not portable]
        overrides = [*kept, *_tuned(settings), f"seed={','.join(map(str, seeds))}"]
        flags = [] if portable else self.composer.command.source_flags()
        return shlex.join(["hessavg-train", "-m", *map(readable, overrides), *flags])


def methods_of(
    composer: Composer, problem: Sequence[str], is_convex: bool, parameters: int
) -> list[Method]:
    """On the `problem`'s overrides, a method for each optimizer and each value of a swept key."""
    axes = {key: values for key, values in composer.axes.items() if group_of(key) != "problem"}
    if "optimizer" not in axes:
        names = _default_optimizers(is_convex, parameters)
        axes = {"optimizer": [f"optimizer={name}" for name in names]} | axes
    choices = list(itertools.product(*axes.values()))
    varying = [key for key, values in axes.items() if len(values) > 1 and key != "optimizer"]
    methods: dict[str, Method] = {}
    first_choice: dict[tuple[str, ...], tuple[str, ...]] = {}
    for chosen in choices:
        given = _fitting(composer, [*problem, *chosen], choices)
        method = _method(composer, given, varying, is_convex)
        # An optimizer without a swept key comes up once for each of its values.
        if first_choice.setdefault(method.overrides, chosen) != chosen:
            continue
        label, copy = method.label, 1
        while label in methods:  # it was named twice
            copy += 1
            label = f"{method.label} ({copy})"
        methods[label] = dataclasses.replace(method, label=label)
    return list(methods.values())


def _default_optimizers(is_convex: bool, parameters: int) -> list[str]:
    if not is_convex:
        return [*_ANY_PROBLEM, "muon"]
    if parameters > _DENSE_PARAMETERS:
        return [*_ANY_PROBLEM, "lbfgs"]
    return [*_ANY_PROBLEM, "fan_armijo", "lbfgs"]


def _fitting(composer: Composer, given: list[str], choices: Sequence[Sequence[str]]) -> list[str]:
    """Without the optimizer's keys that belong to other optimizers only."""

    def belongs_elsewhere(key: str) -> bool:
        if not key.startswith("optimizer.") or composer.has_key(key, given):
            return False
        return any(composer.has_key(key, other) for other in choices)

    return [text for text in given if not belongs_elsewhere(key_of(text))]


def _method(
    composer: Composer, given: list[str], varying: Sequence[str], is_convex: bool
) -> Method:
    by_key = {key_of(text): text for text in given}
    # Keys of `sampling` may belong to the rule that the search block has yet to choose.
    plain = composer.spec([text for key, text in by_key.items() if not key.startswith("sampling.")])
    search = (plain.search or _step_size_search(plain)).on(is_convex)

    defaults: dict[str, Any] = {"budget": plain.loop.budget or plain.loop.epochs}
    if "schedule.milestones" not in by_key:
        defaults |= _SCHEDULE
    if not is_convex:
        defaults["validation"] = plain.validation or _VALIDATION
    overrides = [text for key, text in by_key.items() if key != "seed"]
    for key, value in (defaults | search.fixed).items():
        if key not in by_key:
            overrides.append(prepare(f"{key}={as_override(value)}", sweep=False))
    run = composer.spec(overrides)
    if run.loop.budget is None or not (is_convex or run.validation):
        raise InputError("A comparison needs a budget and, unless convex, validation rows.")

    space = {name: span for name, span in search.space.items() if f"optimizer.{name}" not in by_key}
    details = [readable(by_key[key]).removeprefix("optimizer.") for key in varying if key in by_key]
    name = run.optimizer.name
    return Method(", ".join([name, *details]), name, space, tuple(overrides), composer)


def _step_size_search(spec: RunSpec) -> Search:
    rates = spec.optimizer.step_sizes().items()
    return Search(space={k: Range(low=v / _STEP_SPAN, high=v * _STEP_SPAN) for k, v in rates})


def _tuned(settings: Mapping[str, float]) -> list[str]:
    return [f"++optimizer.{name}={value!r}" for name, value in settings.items()]
