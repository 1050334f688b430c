"""Runs a task function as a Hydra application on this package's configs."""

import sys
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import hydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf

from hessavg.cli import workers

CONFIG_MODULE = "hessavg.conf"
GROUPS = ("problem", "optimizer", "sampling")


def run_app(task: Callable[[DictConfig], None], arguments: Sequence[str]) -> None:
    register_resolvers()
    # joblib replaces a worker whose memory has grown, between jobs and without loss.
    warnings.filterwarnings("ignore", "A worker stopped while some jobs were given")
    original, sys.argv = sys.argv, [sys.argv[0], *prepare_arguments(arguments)]
    try:
        hydra.main(f"pkg://{CONFIG_MODULE}", "config", version_base="1.3")(task)()
    finally:
        sys.argv = original


def register_resolvers() -> None:
    def lookup(key: Any, values: Mapping[Any, Any]) -> Any:
        return values.get(key)

    OmegaConf.register_new_resolver("hessavg.lookup", lookup, replace=True)
    OmegaConf.register_new_resolver("hessavg.slots", workers.slots, replace=True)


def prepare_arguments(arguments: Sequence[str]) -> list[str]:
    """Hydra's arguments, with two conveniences.

    A value that Hydra's grammar refuses, such as a path with accents, is quoted. A key within a
    group may be one that the group's default lacks: the schema checks it, against the option
    that is really chosen.
    """
    parser = OverridesParser.create()
    sweep = bool({"-m", "--multirun"} & set(arguments))

    def prepare(argument: str) -> str:
        key, equals, value = argument.partition("=")
        if argument.startswith("-") or not equals:
            return argument
        try:
            parser.parse_override(argument)
        except HydraException:
            if not value.startswith(("[", "{", "'", '"')):
                parts = value.split(",") if sweep else [value]
                value = ",".join("'" + part.replace("'", r"\'") + "'" for part in parts)
        grouped = key.startswith(tuple(f"{group}." for group in GROUPS))
        return f"{'++' if grouped else ''}{key}={value}"

    return list(map(prepare, arguments))
