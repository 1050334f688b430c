"""Wall time and peak memory of whole commands, each in a new process with an empty store."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from hessavg.store.runs import ended_runs
from scripts.bench.lines import Line, sample_line


class Usage(NamedTuple):
    wall: float
    stepping: float  # the runs' own clock, without start-up, compilation and evaluation
    gigabytes: float


def sweep(common: Sequence[str], rounds: int) -> Iterator[Line]:
    demo, first, repeated = ["-m", "optimizer=dan,adam", "seed=0,1"], [], []
    for _ in range(rounds):
        with tempfile.TemporaryDirectory() as results:
            first.append(measure(demo, results).wall)
            repeated.append(measure(demo, results).wall)
    yield sample_line("the demo's sweep, with empty caches: s", first)
    yield sample_line("the demo's sweep, repeated: s", repeated)


def memory(common: Sequence[str], rounds: int) -> Iterator[Line]:
    pde = ["problem=pde", "problem.loss=h1", "problem.n_train=256", "problem.n_test=32"]
    resnet = ["problem=cifar10", "problem.n_train=32", "problem.n_test=32"]
    measure([*common, *pde, "epochs=1", "optimizer=sgd"])  # generates the data, if need be
    for name, problem in (("PDE h1", pde), ("paper ResNet", resnet)):
        # Compiled anew, since loading one of them from the cache would skew the ratio.
        low, high = (
            measure([*common, *problem, "epochs=1", f"optimizer.rank={rank}"]).gigabytes
            for rank in (1, 40)
        )
        figure = f"{high / low:.2f} ({high:.2f} / {low:.2f} GB)"
        yield Line(f"{name}: peak memory, rank 40 / rank 1", figure)


def scaling(common: Sequence[str], rounds: int) -> Iterator[Line]:
    with tempfile.TemporaryDirectory() as folder:
        small, large = (_libsvm(Path(folder), rows, 100, 20) for rows in (20_000, 200_000))
        cases = [
            [f"problem.dataset={path}", f"epochs={epochs}"]
            for path, epochs in ((small, 200), (large, 200), (small, 2000))
        ]
        turns = [list(map(measure, cases)) for _ in range(rounds)]
        base, *larger = (Usage(*median) for median in np.median(turns, axis=0))
        for name, more in zip(("rows", "epochs"), larger, strict=True):
            times = (
                f"steps {more.stepping / base.stepping:.1f}, command {more.wall / base.wall:.1f}"
            )
            yield Line(f"logreg, 10 × the {name}: time ratio", times)
            growth = f"{base.gigabytes:.2f} to {more.gigabytes:.2f} GB"
            yield Line(f"logreg, 10 × the {name}: peak memory", growth)
        wide = measure([f"problem.dataset={_libsvm(Path(folder), 20_000, 50_000, 50)}", "epochs=3"])
        yield Line("logreg, 20,000 × 50,000 sparse: peak memory", f"{wide.gigabytes:.2f} GB")


def table(common: Sequence[str], rounds: int) -> Iterator[Line]:
    with tempfile.TemporaryDirectory() as folder:
        seconds = []
        for rows in (100_000, 1_000_000):
            keys = [
                "problem=table",
                f"problem.dataset={_csv(Path(folder), rows)}",
                "problem.target=y",
            ]
            usage = measure([*keys, "epochs=1"])
            seconds.append(usage.wall)
            figure = f"{usage.wall:.1f} s, {usage.gigabytes:.2f} GB"
            yield Line(f"a table of {rows:,} × 50: read, solve and train", figure)
    yield Line("a table, 10 × the rows: time ratio", f"{seconds[1] / seconds[0]:.1f}")


def _csv(folder: Path, rows: int) -> Path:
    """45 numbers, 5 categories and a class; written in parts, as a child counts our memory."""
    random, path = np.random.default_rng(0), folder / f"{rows}.csv"
    for part in range(rows // 20_000):
        x = random.standard_normal((20_000, 45))
        frame = pd.DataFrame(x.round(5)).add_prefix("x")
        frame = frame.assign(**{name: random.choice(["red", "green"], len(x)) for name in "abcde"})
        frame["y"] = np.where(x[:, :5].sum(1) + random.logistic(size=len(x)) > 0, "yes", "no")
        frame.to_csv(path, mode="a", header=not part, index=False)
    return path


def _libsvm(folder: Path, rows: int, features: int, nonzeros: int) -> Path:
    random = np.random.default_rng(0)
    truth, stride = random.standard_normal(features), features // nonzeros
    columns = stride * np.arange(nonzeros) + random.integers(stride, size=(rows, nonzeros))
    labels = truth[columns].sum(1) + random.logistic(size=rows) > 0
    path = folder / f"{rows}x{features}.svm"
    with path.open("w") as file:
        for label, row in zip(labels, columns + 1, strict=True):
            print(int(label), *(f"{column}:1" for column in row), file=file)
    return path


def measure(arguments: Sequence[str], store: str | None = None) -> Usage:
    """Of `hessavg-train`. Without a `store`, it has no runs and no compiled code to reuse."""
    with tempfile.TemporaryDirectory() as empty:
        results = store or empty
        program = [sys.executable, "-c", "from hessavg.cli.train import main; main()"]
        line = [*program, *arguments, f"results_dir={results}"]
        environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": f"{results}/jax"}
        environment["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.1"  # as the harness sets it
        started = time.perf_counter()
        quiet = subprocess.DEVNULL
        child = subprocess.Popen(line, stdout=quiet, stderr=quiet, env=environment)
        _, child.returncode, usage = os.wait4(child.pid, 0)
        wall = time.perf_counter() - started
        if child.returncode:
            raise subprocess.CalledProcessError(child.returncode, line)
        stepping = sum(summary["seconds"] for _, summary in ended_runs(Path(results)))
    unit = 1 if sys.platform == "darwin" else 1024
    return Usage(wall, stepping, usage.ru_maxrss * unit / 1e9)
