"""Tests this machine's devices against the CPU, and prints a table for a bug report."""

import argparse

from hessavg.errors import short_errors


def main() -> None:
    parser = argparse.ArgumentParser(prog="hessavg-check", description=__doc__)
    parser.add_argument(
        "--only",
        action="append",
        default=[],
        metavar="TEXT",
        help="the cases with this in their name",
    )
    options = parser.parse_args()
    from hessavg.study.check.call import run_check

    with short_errors():
        table, agrees = run_check(options.only)
        print(table.markdown())
        if not agrees:
            raise SystemExit("Error: Some cases failed or differ. Put this table in a bug report.")
