"""From the arguments of `hessavg-compare` to its problems, its methods and their run specs."""

import dataclasses
import hashlib
import itertools
import re
import shlex
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import yaml
from pydantic import NonNegativeInt, PositiveInt

from hessavg.config.checking import Section, checked
from hessavg.config.command import GROUPS, Command, key_of, prepare
from hessavg.config.compose import Composer, as_override
from hessavg.config.search import Range, Search
from hessavg.config.spec import RunSpec
from hessavg.errors import InputError
from hessavg.files import packaged_folder
from hessavg.store.identity import DECIDING_KEYS

_ANY_PROBLEM = ("dan", "dan2", "adamw", "nesterov", "sophia")
_DENSE_PARAMETERS = 500  # up to which FAN is among the defaults
_STEP_SPAN = 100  # either way from the step size of an optimizer without a search space
_SCHEDULE = {"schedule.shape": "linear", "schedule.warmup": 0.05}
_VALIDATION = 0.2


class Effort(Section):
    """The keys of a comparison itself.

    Attributes:
        widen: The most rounds of two further trials a method, while a winner is at an edge.
        trial_marks: The evaluations of a trial, if fewer than those of the other runs.
    """

    trials: PositiveInt = 8
    seeds: PositiveInt = 5
    widen: NonNegativeInt = 0
    trial_marks: PositiveInt | None = None


class _SuiteProblem(Section):
    description: str
    overrides: list[str]
    effort: Effort
    reduced: bool = False
    seconds_per_run: float


@dataclasses.dataclass(frozen=True)
class Method:
    """An optimizer on a problem: the overrides of all its runs, and the ranges of the rest."""

    label: str
    optimizer: str
    space: dict[str, Range]
    overrides: tuple[str, ...]
    composer: Composer

    def spec(self, settings: Mapping[str, float], seed: int, marks: int | None = None) -> RunSpec:
        own = [f"seed={seed}", *([f"marks={marks}"] if marks else [])]
        return self.composer.spec([*self.overrides, *_tuned(settings), *own])

    def command(self, settings: Mapping[str, float], seeds: Sequence[int], portable: bool) -> str:
        """If `portable`, without the folders and the launcher of this machine."""
        kept = [o for o in self.overrides if _decides(o) or not portable]
        keys = [*kept, *_tuned(settings), f"seed={','.join(map(str, seeds))}"]
        flags = [] if portable else self.composer.command.source_flags()
        return shlex.join(["hessavg-train", "-m", *map(_readable, keys), *flags])


@dataclasses.dataclass(frozen=True)
class Arena:
    """A problem of a comparison.

    Attributes:
        base: A run of it, which knows its data, its folders and its first seed.
        seconds_per_run: A rough figure for one CPU core, where the suite gives one.
    """

    name: str
    base: RunSpec
    effort: Effort
    composer: Composer
    job: tuple[str, ...]
    description: str = ""
    reduced: bool = False
    seconds_per_run: float | None = None

    def methods(self, is_convex: bool, parameters: int) -> list[Method]:
        """A method for each optimizer and each value of another swept key."""
        axes = {key: values for key, values in self.composer.axes.items() if not _is_problem(key)}
        if "optimizer" not in axes:
            dense = ("fan_armijo",) * (parameters <= _DENSE_PARAMETERS)
            names = (*_ANY_PROBLEM, *((*dense, "lbfgs") if is_convex else ("muon",)))
            axes = {"optimizer": [f"optimizer={name}" for name in names]} | axes
        choices = list(itertools.product(*axes.values()))
        varying = [key for key, values in axes.items() if len(values) > 1 and key != "optimizer"]
        methods: dict[str, Method] = {}
        seen: dict[tuple[str, ...], object] = {}
        for chosen in choices:
            given = self._fitting([*self.job, *chosen], choices)
            method = self._method(given, varying, is_convex)
            # An optimizer without a swept key comes up once for each of its values.
            if seen.setdefault(method.overrides, chosen) == chosen:
                copies = (f"{method.label} ({number})" for number in itertools.count(2))
                label = next(x for x in itertools.chain([method.label], copies) if x not in methods)
                methods[label] = dataclasses.replace(method, label=label)
        return list(methods.values())

    def _fitting(self, given: list[str], choices: Sequence[Sequence[str]]) -> list[str]:
        """Without the optimizer's keys that belong to other optimizers only."""

        def belongs_elsewhere(key: str) -> bool:
            if not key.startswith("optimizer.") or self.composer.has_key(key, given):
                return False
            return any(self.composer.has_key(key, other) for other in choices)

        return [text for text in given if not belongs_elsewhere(key_of(text))]

    def _method(self, given: list[str], varying: Sequence[str], is_convex: bool) -> Method:
        keys = {key_of(text): text for text in given}
        spec = self.composer.spec(
            [text for text in given if not key_of(text).startswith("sampling.")]
        )
        search = (spec.search or _step_size_search(spec)).on(is_convex)
        defaults: dict[str, Any] = {"budget": spec.loop.budget or spec.loop.epochs}
        if "schedule.milestones" not in keys:
            defaults |= _SCHEDULE
        if not is_convex:
            defaults["validation"] = spec.validation or _VALIDATION
        unset = {k: v for k, v in (defaults | search.fixed).items() if k not in keys}
        added = [
            prepare(f"{key}={as_override(value)}", sweep=False) for key, value in unset.items()
        ]
        overrides = tuple(text for text in (*given, *added) if key_of(text) != "seed")
        run = self.composer.spec(overrides)
        if run.loop.budget is None or not (is_convex or run.validation):
            raise InputError("A comparison needs a budget and, unless convex, validation rows.")
        space = {
            name: span for name, span in search.space.items() if f"optimizer.{name}" not in keys
        }
        details = [
            _readable(keys[key]).removeprefix("optimizer.") for key in varying if key in keys
        ]
        name = spec.optimizer.name
        return Method(", ".join([name, *details]), name, space, overrides, self.composer)


@dataclasses.dataclass(frozen=True)
class ComparisonSpec:
    name: str
    is_suite: bool
    arenas: list[Arena]
    composer: Composer

    @classmethod
    def of(cls, command: Command, name: str | None = None) -> "ComparisonSpec":
        own = {
            key_of(o): o.partition("=")[2]
            for o in command.overrides
            if key_of(o) in Effort.model_fields
        }
        effort = checked(Effort, own, "")
        rest = [text for text in command.overrides if key_of(text) not in own]
        if any(key_of(text) == "epochs" for text in rest):
            raise InputError(
                "A comparison is at equal cost. Give budget, in E.E.C., in place of epochs."
            )
        composer = Composer(command.with_overrides(rest))
        for key in {"seed", "budget", "marks", "validation", "results_dir"} & set(
            composer.swept_keys
        ):
            hint = " Give the number of fresh seeds as seeds=5." if key == "seed" else ""
            raise InputError(f"{key} must be the same for all methods.{hint}")
        is_suite = not (command.config_name or any(map(_is_problem, map(key_of, rest))))
        arenas = (
            _suite(composer.command, effort) if is_suite else _arenas(composer, Effort(**effort))
        )
        deciding = sorted(
            text for text in command.overrides if _decides(text) or key_of(text) in own
        )
        if name is None:
            digest = hashlib.sha256(" ".join(deciding).encode()).hexdigest()[:6]
            stem = "suite" if is_suite else arenas[0].name[:40]
            name = f"{stem}-{digest}" if deciding or not is_suite else stem
        return cls(re.sub(r"[^\w-]+", "_", name), is_suite, arenas, composer)


def _arenas(composer: Composer, effort: Effort) -> list[Arena]:
    axes = {key: values for key, values in composer.axes.items() if _is_problem(key)}
    single = [
        v[0] for k, v in composer.axes.items() if k.partition(".")[0] not in GROUPS and len(v) == 1
    ]
    arenas = {}
    for job in itertools.product(*axes.values()):
        base = composer.spec([*job, *single])
        dataset = base.problem.arguments().get("dataset")
        parts = [Path(dataset).name if dataset else base.problem.name]
        for key, text in zip(axes, job, strict=True):
            if len(axes[key]) > 1 and key not in ("problem", "problem.dataset"):
                parts.append(_readable(text).removeprefix("problem."))
        name = ", ".join(parts)
        name = name if name not in arenas else " ".join(map(_readable, job))
        arenas[name] = Arena(name, base, effort, composer, job)
    return list(arenas.values())


def _suite(command: Command, effort: Mapping[str, int]) -> list[Arena]:
    content = yaml.safe_load((packaged_folder("experiments") / "comparison.yaml").read_bytes())
    arenas = []
    for name, entry in content.items():
        problem = _SuiteProblem(**entry)
        overrides = [prepare(text, sweep=True) for text in problem.overrides]
        composer = Composer(command.with_overrides([*overrides, *command.overrides]))
        (arena,) = _arenas(composer, problem.effort.model_copy(update=dict(effort)))
        own = problem.model_dump(include={"description", "reduced", "seconds_per_run"})
        arenas.append(dataclasses.replace(arena, name=name, **own))
    return arenas


def _step_size_search(spec: RunSpec) -> Search:
    rates = spec.optimizer.step_sizes().items()
    return Search(space={k: Range(low=v / _STEP_SPAN, high=v * _STEP_SPAN) for k, v in rates})


def _tuned(settings: Mapping[str, float]) -> list[str]:
    return [f"++optimizer.{name}={value!r}" for name, value in settings.items()]


def _is_problem(key: str) -> bool:
    return key.partition(".")[0] == "problem"


def _decides(override: str) -> bool:
    return key_of(override).partition(".")[0] in DECIDING_KEYS


def _readable(override: str) -> str:
    """As a user would type it, without what `prepare` adds."""
    key, equals, value = override.partition("=")
    is_grouped = key_of(key).partition(".")[0] in GROUPS
    plain = re.fullmatch(r"'([a-zA-Z/.~][\w./~-]*)'", value)
    return (key.removeprefix("++") if is_grouped else key) + equals + (plain[1] if plain else value)
