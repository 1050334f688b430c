"""From what Hydra composed to a plain, checked config."""

import contextlib
import copy
import sys
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, cast

import hydra
from hydra.core.global_hydra import GlobalHydra
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf, open_dict
from omegaconf.errors import OmegaConfBaseException

from hessavg.cli import components, optimizers, schema
from hessavg.cli.app import CONFIG_MODULE, GROUPS, register_resolvers
from hessavg.errors import InputError


def resolve(composed: DictConfig, runtime: Any) -> dict[str, Any]:
    """`runtime` is Hydra's, which knows the chosen options and the user's config folders."""
    _make_importable([s.path for s in runtime.config_sources if s.schema == "file"])
    try:
        raw = OmegaConf.to_container(composed, resolve=True, throw_on_missing=True)
    except OmegaConfBaseException as error:
        raise InputError(f"{error.full_key}: {str(error).splitlines()[0]}") from error
    config = schema.validate(cast(dict[str, Any], raw), {g: runtime.choices[g] for g in GROUPS})
    components.build_sampling(config["sampling"])
    optimizers.build_optimizer(config["optimizer"])
    return config


def of_overrides(overrides: Sequence[str], config_name: str = "config") -> dict[str, Any]:
    """The checked config for these command-line overrides."""
    return resolve(*_compose(overrides, config_name))


def of_settings(
    many: Iterable[Mapping[str, Any]], overrides: Sequence[str]
) -> list[dict[str, Any]]:
    """The checked config for each mapping of dotted keys, on top of `overrides`.

    Hydra composes only once for each choice of groups, which is what makes large grids quick.
    A key that ends in "?" is left out where the config has no such key.
    """
    composed: dict[tuple[str, ...], tuple[DictConfig, Any]] = {}

    def one(settings: Mapping[str, Any]) -> dict[str, Any]:
        choices = tuple(f"{group}={settings[group]}" for group in GROUPS if group in settings)
        if choices not in composed:
            composed[choices] = _compose([*overrides, *choices], "config")
        config = copy.deepcopy(composed[choices][0])
        for key, value in settings.items():
            group, _, name = key.removesuffix("?").partition(".")
            if key not in GROUPS and not (key.endswith("?") and name not in config[group]):
                OmegaConf.update(config, key.removesuffix("?"), value, merge=False)
        return resolve(config, composed[choices][1])

    return list(map(one, many))


def _compose(overrides: Sequence[str], config_name: str) -> tuple[DictConfig, Any]:
    with contextlib.ExitStack() as stack:
        if not GlobalHydra.instance().is_initialized():
            register_resolvers()
            stack.enter_context(hydra.initialize_config_module(CONFIG_MODULE, version_base="1.3"))
        try:
            composed = hydra.compose(config_name, list(overrides), return_hydra_config=True)
        except HydraException as error:
            raise InputError(str(error).partition("\n\nConfig search path")[0]) from error
    with open_dict(composed):
        return composed, composed.pop("hydra").runtime


def _make_importable(config_folders: list[str]) -> None:
    """A user's Python file may lie in the working folder or beside its YAML file."""
    beside = (Path(folder, group) for folder in config_folders for group in ("", *GROUPS))
    for folder in map(str, (Path.cwd(), *beside)):
        if folder not in sys.path:
            sys.path.append(folder)
