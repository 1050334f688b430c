"""What the workers' server imports once, so that no worker has to."""

import atexit
import os

from hessavg.study.execution import processes

processes.collect_rarely()
processes.import_ahead()
# The server has nothing to save, and taking its modules apart would keep the terminal waiting.
atexit.register(os._exit, 0)
