"""Prints the E.E.C. that FAN with its line search and L-BFGS need to reach 1e-4 and 1e-8."""

import argparse
import math
import statistics

import jax

from hessavg.config.compose import spec_of
from hessavg.errors import short_errors
from hessavg.study.execution.components import build_task
from hessavg.training.loop import Trainer

_PROBLEMS = ("standardize=true", "standardize=false", "dataset=mushrooms", "dataset=ijcnn1")
_METHODS = {"fan_armijo": ["sampling=normtest"], "lbfgs": []}
_LEVELS = (1e-4, 1e-8)
_BUDGET = 1000


def costs(*overrides: str) -> list[float]:
    """To the next whole E.E.C.; infinite where the budget does not suffice."""
    spec = spec_of("precision=float64", f"budget={_BUDGET}", f"marks={_BUDGET}", *overrides)
    trainer, reached = Trainer(build_task(spec)), dict.fromkeys(_LEVELS, math.inf)
    while not trainer.status and math.isinf(reached[_LEVELS[-1]]):
        row = trainer.advance(10_000)
        for level in _LEVELS:
            if row and row["suboptimality"] < level:
                reached[level] = min(reached[level], math.ceil(row["eec"]))
    return list(reached.values())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*", help="LIBSVM files, in place of the four data sets")
    parser.add_argument("--data-dir", default="null")
    options = parser.parse_args()
    with short_errors(), jax.enable_x64():
        for problem in [f"dataset={file}" for file in options.files] or _PROBLEMS:
            for method, keys in _METHODS.items():
                run = [f"problem.{problem}", "problem.n_test=0", f"optimizer={method}", *keys]
                seeds = [costs(*run, f"data_dir={options.data_dir}", f"seed={s}") for s in range(5)]
                medians = [statistics.median(level) for level in zip(*seeds, strict=True)]
                print(problem, method, "median of five seeds:", *medians, flush=True)


if __name__ == "__main__":
    main()
