import contextlib
import io
import json
import os
import socket
import sys
import tempfile
from pathlib import Path

import absl.logging
import pytest

# Before JAX and W&B are imported; child processes inherit these.
os.environ["JAX_PLATFORMS"] = "cpu"
# Most of the tests' time is compilation, and their problems are too small to repay optimizing.
os.environ["XLA_FLAGS"] = (
    "--xla_force_host_platform_device_count=4 --xla_backend_optimization_level=0"
)
os.environ["WANDB_ERROR_REPORTING"] = "false"
_scratch = tempfile.TemporaryDirectory(prefix="hessavg-tests-")
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", f"{_scratch.name}/jax")
os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.05"
os.environ["TFDS_DATA_DIR"] = f"{_scratch.name}/tfds"
for _name in ("CACHE", "CONFIG", "DATA"):
    os.environ[f"WANDB_{_name}_DIR"] = f"{_scratch.name}/wandb"

# A port of our own that refuses connections stands for "no network", so no test leaves loopback.
_closed = socket.socket()
_closed.bind(("127.0.0.1", 0))
os.environ["HESSAVG_MIRROR"] = f"http://127.0.0.1:{_closed.getsockname()[1]}"
os.environ["WANDB_BASE_URL"] = os.environ["HESSAVG_MIRROR"]

# Hydra resets logging, at which absl would close the stream that pytest captures with.
absl.logging.get_absl_handler().python_handler.stream = sys.__stderr__

from tests.support import ROOT, Result, write_cifar  # noqa: E402


@pytest.fixture(autouse=True, scope="session")
def start_jax():
    """Else the first job of a process would choose its compiler's flags for all later tests."""
    import jax

    jax.devices()


@pytest.fixture(scope="session")
def real_data():
    folder = Path(os.environ.get("HESSAVG_TEST_DATA") or ROOT.parent / "shared" / "data")
    if not (folder / "mushrooms").exists():
        pytest.skip("needs the real data sets: make test DATA_DIR=<folder>")
    return folder.resolve()


@pytest.fixture(scope="session")
def tiny(tmp_path_factory):
    """Overrides for each network on a few rows, with data that all tests share."""
    folder = tmp_path_factory.mktemp("tiny")
    write_cifar(folder, 10)
    common = [f"data_dir={folder}", f"cache_dir={folder}/cache", "devices=1", "epochs=1"]
    pde = "problem=pde problem.cells=4 problem.inputs=6 problem.n_train=50 problem.n_test=10"
    return {
        "cifar": [*common, "problem=cifar10", "problem.model=small"],
        "pde": [*common, *pde.split(), "problem.workers=1"],
    }


@pytest.fixture
def x64():
    import jax

    with jax.enable_x64():
        yield


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    """Runs take the branches of a GPU, on the CPU."""
    from hessavg.training import devices, step

    monkeypatch.setattr(devices.Layout, "platform", "gpu")
    step.compiled_steps.cache_clear()
    yield
    step.compiled_steps.cache_clear()


@pytest.fixture
def train(tmp_path, monkeypatch):
    """Runs the real command line in this process, with results in a temporary folder."""
    from hessavg.cli import train as command

    def run(*arguments, results="results", ok=True):
        folder = tmp_path / results
        earlier = set(folder.glob("sweeps/*"))
        # Workers would compile anew what this process has compiled for earlier tests.
        serial = ["hydra/launcher=basic"] if "-m" in arguments else []
        given = [f"results_dir={folder}", *serial, *map(str, arguments)]
        monkeypatch.setattr("sys.argv", ["train.py", *given])
        output, code = io.StringIO(), 0
        with contextlib.redirect_stdout(output), contextlib.redirect_stderr(output):
            try:
                command.main()
            except SystemExit as stop:
                code = stop.code
                print(code if isinstance(code, str) else "")
        assert (not code) == ok, output.getvalue()
        sweep = next(iter(set(folder.glob("sweeps/*")) - earlier), folder)
        jobs = sorted(sweep.glob("jobs/*.json"), key=lambda path: int(path.stem))
        names = [json.loads(job.read_text())["run"] for job in jobs]
        return Result(output.getvalue(), sweep, [folder / "runs" / n for n in names if n])

    return run
