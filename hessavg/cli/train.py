"""The command `hessavg-train`. Heavy modules load only for a run, which keeps --help quick."""

import sys

from hessavg.config import app
from hessavg.config.command import Command
from hessavg.errors import short_errors
from hessavg.study.execution import processes


def main() -> None:
    with short_errors():
        command = Command.parse(sys.argv[1:])
        if command.asks:
            if {"--cfg", "--info"} & set(command.asks):
                command = _first_job(command)
            app.run_app(lambda _: None, command, app.user_sources(command), command.asks)
            return
        processes.collect_rarely()
        from hessavg.study.sweep import sweep

        if not sweep(command):
            raise SystemExit(1)


def _first_job(command: Command) -> Command:
    """Hydra prints the config of one job only. Composing it here also words its faults."""
    from hessavg.config.compose import Composer

    jobs = Composer(command).jobs()
    if len(jobs) > 1:
        print(f"# The first of {len(jobs):,} jobs.")
    return command.with_overrides(jobs[0])
