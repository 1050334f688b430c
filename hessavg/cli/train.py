"""The command `hessavg-train`. Heavy modules load only for a run, which keeps --help quick."""

import sys

from hessavg.config import app
from hessavg.config.command import Command
from hessavg.errors import short_errors
from hessavg.study.execution import workers


def main() -> None:
    with short_errors():
        command = Command.parse(sys.argv[1:])
        if command.asks:
            flags = [*command.asks, *["-m"] * command.multirun]
            app.run_app(lambda _: None, command, app.user_sources(command), flags)
            return
        workers.collect_rarely()
        if command.multirun:
            workers.warm_up()
        from hessavg.study.sweep import sweep

        if not sweep(command):
            raise SystemExit(1)
