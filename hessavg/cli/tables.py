"""Runs what is missing of the paper's experiments, and writes its tables, figures and report."""

import argparse
import os

from hessavg import machine
from hessavg.errors import short_errors


def main() -> None:
    parser = argparse.ArgumentParser(prog="hessavg-tables", description=__doc__)
    parser.add_argument(
        "--scale",
        choices=("cpu", "paper"),
        help="also run the networks, reduced or in full; without it, only the convex experiments",
    )
    parser.add_argument(
        "--only", metavar="NAME", help="run only this experiment, or this YAML file"
    )
    parser.add_argument("--config-dir", "-cd", help="a folder of your own options, for your file")
    parser.add_argument("--shard", metavar="I/N", help="only the I-th of N parts of equal cost")
    parser.add_argument("--gpu", metavar="NAME", help="with --plan: for an a100, h100, l40s or t4")
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("--plan", action="store_true", help="list the runs done and missing")
    mode.add_argument("--commands", action="store_true", help="print a line for each missing run")
    mode.add_argument("--render", action="store_true", help="write what is recorded; run nothing")
    parser.add_argument(
        "overrides",
        nargs="*",
        metavar="key=value",
        help="keys of hessavg-train that change no result: data_dir, hydra/launcher, ...",
    )
    options = parser.parse_intermixed_args()
    if options.gpu and not options.plan:
        parser.error("--gpu goes with --plan")
    if options.gpu and not machine.listed_gpus():
        os.environ["JAX_PLATFORMS"] = "cpu"  # before JAX loads, which would look for a GPU
    from hessavg.study.reproduction.plan import plan_table
    from hessavg.study.reproduction.runs import Reproduction
    from hessavg.study.reproduction.shards import Shard

    with short_errors():
        shard = Shard.parse(options.shard) if options.shard else None
        reproduction = Reproduction(
            options.scale, options.only, options.overrides, options.config_dir, shard
        )
        if not (options.plan or options.commands):
            reproduction.run(train=not options.render)
            return
        reproduction.record(writes=False)  # stored trials decide which further seeds are wanted
        if options.gpu:
            from hessavg.study.check.gpus import gpu_called
            from hessavg.study.reproduction.gpu_plan import gpu_plan

            gpu_plan(reproduction, gpu_called(options.gpu)).print()
        elif options.plan:
            plan_table(reproduction).print()
        else:
            for line in reproduction.commands():
                print(line)
