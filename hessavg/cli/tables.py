"""Runs what is missing of the paper's experiments, and writes its tables, figures and report."""

import argparse

from hessavg.errors import short_errors


def main() -> None:
    parser = argparse.ArgumentParser(prog="hessavg-tables", description=__doc__)
    parser.add_argument(
        "--scale",
        choices=("cpu", "paper"),
        help="also run the networks, reduced or in full; without it, only the convex experiments",
    )
    parser.add_argument("--only", metavar="NAME", help="run only this experiment")
    parser.add_argument("--plan", action="store_true", help="list the runs done and missing")
    parser.add_argument("--render", action="store_true", help="write what is recorded; run nothing")
    parser.add_argument(
        "overrides",
        nargs="*",
        metavar="key=value",
        help="keys of hessavg-train that change no result: data_dir, hydra/launcher, ...",
    )
    options = parser.parse_intermixed_args()
    from hessavg.study.reproduction.plan import plan_table
    from hessavg.study.reproduction.runs import Reproduction

    with short_errors():
        reproduction = Reproduction(options.scale, options.only, options.overrides)
        if options.plan:
            plan_table(reproduction).print()
        else:
            reproduction.run(train=not options.render)
