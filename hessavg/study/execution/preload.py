"""What the workers' server imports once, so that no worker has to."""

import atexit
import importlib
import os

from hessavg.study.execution import workers

workers.collect_rarely()
for _module in ("study.execution.jobs", "optim.alias", "problems.logreg"):
    importlib.import_module(f"hessavg.{_module}")
# The server has nothing to save, and taking its modules apart would keep the terminal waiting.
atexit.register(os._exit, 0)
