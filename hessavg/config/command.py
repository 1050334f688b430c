"""A command line: Hydra's flags, and overrides in a form that Hydra takes as they were meant."""

import argparse
import dataclasses
import re
from collections.abc import Sequence
from typing import Self

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException

GROUPS = ("problem", "optimizer", "sampling")

# Hydra would read 2026_12_20 or 007 as a number.
_NAMES = (
    "results_dir",
    "data_dir",
    "cache_dir",
    "problem.dataset",
    "problem.test_dataset",
    "problem.target",
    "problem.drop",
    "problem.categorical",
    "wandb.project",
    "wandb.entity",
    *(f"{group}.name" for group in GROUPS),
)
_SIGNS = ("problem.delimiter", "problem.decimal")
_SWEEP_FUNCTION = re.compile(r"(choice|range|glob|interval|sort|shuffle|tag|str|int|float|bool)\(")


@dataclasses.dataclass(frozen=True)
class Command:
    """Overrides, and where configs come from.

    Attributes:
        asks: Hydra's flags that print something in place of running, such as `--cfg job`.
    """

    overrides: tuple[str, ...] = ()
    multirun: bool = False
    config_dir: str | None = None
    config_name: str | None = None
    config_path: str | None = None
    asks: tuple[str, ...] = ()

    @classmethod
    def parse(cls, arguments: Sequence[str], multirun: bool = False) -> Self:
        """Flags and overrides may come in any order."""
        options = vars(_parser().parse_intermixed_args(list(map(str, arguments))))
        multirun |= options.pop("multirun") and not options["run"]
        overrides = tuple(prepare(override, multirun) for override in options.pop("overrides"))
        sources = {name: options.pop(name) for name in ("config_dir", "config_name", "config_path")}
        del options["run"]
        asks = []
        for name, value in options.items():
            if value:
                asks += [f"--{name.replace('_', '-')}", *([] if value is True else [value])]
        return cls(overrides, multirun, **sources, asks=tuple(asks))

    def with_overrides(self, overrides: Sequence[str]) -> Self:
        return dataclasses.replace(self, overrides=tuple(overrides))

    def source_flags(self) -> list[str]:
        sources = {"dir": self.config_dir, "name": self.config_name, "path": self.config_path}
        return [f"--config-{flag}={value}" for flag, value in sources.items() if value]


def key_of(override: str) -> str:
    return override.partition("=")[0].lstrip("+~")


def group_of(override: str) -> str:
    """The first part of its key."""
    return key_of(override).partition(".")[0]


def readable(override: str) -> str:
    """As a user would type it, without what `prepare` adds."""
    key, equals, value = override.partition("=")
    plain = re.fullmatch(r"'([a-zA-Z/.~][\w./~-]*)'", value)
    key = key.removeprefix("++") if group_of(key) in GROUPS else key
    return key + equals + (plain[1] if plain else value)


def prepare(override: str, sweep: bool) -> str:
    """The override with two conveniences.

    A name, or a value that Hydra's grammar refuses, such as a path with accents, is quoted. A key
    within a group may be one that the group's default lacks: the schema checks it, against the
    option that is really chosen.
    """
    key, equals, value = override.partition("=")
    if not equals:
        return override
    if key_of(key) in _SIGNS and len(value) == 1:  # a comma would start a sweep
        value = "'\\''" if value == "'" else f"'{value}'"
    is_bare = not (
        value.startswith(("[", "{", "'", '"')) or (sweep and _SWEEP_FUNCTION.match(value))
    )
    is_name = key_of(key) in _NAMES and not re.search(r"[\\'\"]|\$\{", value)
    if is_bare and (is_name or not _parses(override)):
        value = ",".join(map(_quoted, value.split(",") if sweep else [value]))
    grouped = key.startswith(tuple(f"{group}." for group in GROUPS))
    return f"{'++' if grouped else ''}{key}={value}"


def _quoted(text: str) -> str:
    return text if text == "null" else "'" + text.strip().replace("'", r"\'") + "'"


def _parses(override: str) -> bool:
    try:
        OverridesParser.create().parse_override(override)
    except HydraException:
        return False
    return True


def _parser() -> argparse.ArgumentParser:
    """Hydra's flags. Its own parser refuses overrides on both sides of a flag."""
    parser = argparse.ArgumentParser(
        add_help=False, usage="%(prog)s [-m] [key=value ...]; see --help"
    )
    parser.add_argument("overrides", nargs="*")
    switches = "--multirun -m", "--run -r", "--help -h", "--shell-completion -sc"
    for names in (*switches, "--hydra-help", "--version", "--resolve"):
        parser.add_argument(*names.split(), action="store_true")
    sources = "--config-dir -cd", "--config-name -cn", "--config-path -cp"
    for names in (*sources, "--cfg -c", "--package -p"):
        parser.add_argument(*names.split())
    parser.add_argument("--info", "-i", nargs="?", const="all")
    return parser
