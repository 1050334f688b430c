"""`least_squares` on physics-informed networks: against its rivals, and without its parts."""

import functools
import multiprocessing
import resource
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

import hessavg
from hessavg.optim.gauss_newton import GaussNewton
from hessavg.solve.driver import Driver
from hessavg.solve.least_squares import fit
from scripts.bench import networks
from scripts.bench.lines import Line, ratio_line, sample_line
from scripts.bench.networks import SHARP, Network

_SEEDS = (0, 1, 2)
_POINTS = 65_536
_VARIANTS: dict[str, tuple[GaussNewton, int | None]] = {
    "rows drawn evenly": (GaussNewton(by_residuals=False), None),
    "a fixed batch of 512": (GaussNewton(max_batch_size=512), 512),
    "a fixed batch of 2,048": (GaussNewton(max_batch_size=2048), 2048),
    "without the bend": (GaussNewton(bends=False), None),
    "without averaging": (GaussNewton(b2=0.0), None),
}


def smooth(common: Sequence[str], rounds: int) -> Iterator[Line]:
    with jax.enable_x64():
        yield from _race("poisson", networks.built_in("poisson"), 5, (512, 1024, 2048))
        yield from _race("burgers", networks.built_in("burgers"), 10, (1024, 2048, 4096))
        wide = networks.built_in("burgers", [64] * 3)
        yield from _race("burgers, wide", wide, 30, (1024, 2048))


def shock(common: Sequence[str], rounds: int) -> Iterator[Line]:
    with jax.enable_x64():
        forms = networks.built_in("burgers", None, SHARP), networks.burgers_with_penalty()
        for name, network in zip(("shock, built in", "shock, penalty"), forms, strict=True):
            yield from _race(name, network, 30, (4096, 8192, 16384), then=120)


def kovasznay(common: Sequence[str], rounds: int) -> Iterator[Line]:
    with jax.enable_x64():
        yield from _race("kovasznay", networks.kovasznay(), 15, (512, 2048))


def parts(common: Sequence[str], rounds: int) -> Iterator[Line]:
    with jax.enable_x64():
        network = networks.built_in("burgers", None, SHARP)
        for name, (settings, size) in {"all parts": (GaussNewton(), None), **_VARIANTS}.items():
            errors = [_gauss_newton(network, seed, [20], settings, size)[0] for seed in _SEEDS]
            yield sample_line(f"shock, 20 s: {name}", errors)


def width(common: Sequence[str], rounds: int) -> Iterator[Line]:
    """Each width has a process of its own, whose peak memory is measured."""
    figures = []
    for hidden in (69, 222):
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            parameters, seconds, megabytes = pool.apply(_steps_at_width, (hidden,))
        figures.append((seconds, [megabytes]))
        yield sample_line(f"{parameters:,} parameters, 256 rows: seconds a step", seconds)
        yield sample_line(f"{parameters:,} parameters, 256 rows: MB added", [megabytes])
    for name, small, large in zip(("seconds", "memory"), *figures, strict=True):
        yield ratio_line(f"10 × the parameters: {name}", large, small)


def _race(
    name: str, network: Network, seconds: int, choices: Sequence[int], then: int = 0
) -> Iterator[Line]:
    """Each rival gets the number of points, of `choices`, with which its first seed ends best."""
    marks = [seconds, then] if then else [seconds]
    ours, *later = np.transpose([_gauss_newton(network, seed, marks) for seed in _SEEDS])
    yield sample_line(f"{name}, {seconds} s: gauss_newton", ours)
    for errors in later:
        yield sample_line(f"{name}, {then} s: gauss_newton", errors)
    for method in ("ssbroyden", "lan"):
        error = functools.partial(_rival, network, method, seconds)
        first = {points: error(points, _SEEDS[0]) for points in choices}
        best = min(first, key=first.__getitem__)
        errors = [first[best], *(error(best, seed) for seed in _SEEDS[1:])]
        yield sample_line(f"{name}: {method}, seed 0 on {choices} points", list(first.values()))
        yield sample_line(f"{name}, {seconds} s: {method} on {best:,} points", errors)
        yield ratio_line(f"{name}, {seconds} s: {method} / gauss_newton", errors, ours)


def _gauss_newton(
    network: Network,
    seed: int,
    marks: Sequence[float],
    settings: GaussNewton = GaussNewton(),  # noqa: B008
    size: int | None = None,
) -> list[float]:
    """The error after each of these seconds, without compilation."""
    data, start = network.data(_POINTS), network.start(seed)

    def run(budget: float | None, seconds: float | None, callback: Callable | None = None) -> Any:
        driver = Driver("", budget, seconds, None, seed, callback, False)
        return fit(settings, driver, network.residuals, start, data, size).params

    run(4, None)
    started, latest = time.monotonic(), dict.fromkeys(marks[:-1], start)

    def note(result: Any) -> None:
        latest.update({mark: result.params for mark in latest if time.monotonic() - started < mark})

    last = run(None, marks[-1], note if latest else None)
    return [network.error(params) for params in (*latest.values(), last)]


def _rival(network: Network, method: Any, seconds: float, points: int, seed: int) -> float:
    arguments = network.losses, network.start(seed), network.data(points)
    run = functools.partial(hessavg.minimize, *arguments, method=method, seed=seed, progress=False)
    run(budget=2)
    return network.error(run(budget=None, seconds=seconds).params)


def _steps_at_width(hidden: int) -> tuple[int, list[float], float]:
    def peak() -> float:
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3

    with jax.enable_x64():
        network = networks.built_in("burgers", [hidden] * 3)
        start, data, before = network.start(0), network.data(2048), peak()

        def seconds_a_step(budget: int) -> float:
            driver, started = Driver("", budget, None, None, 0, None, False), time.monotonic()
            result = fit(GaussNewton(max_batch_size=256), driver, network.residuals, start, data)
            return (time.monotonic() - started) / result.steps

        seconds_a_step(6)
        seconds = [seconds_a_step(20) for _ in range(3)]
    return sum(leaf.size for leaf in jax.tree.leaves(start)), seconds, peak() - before
