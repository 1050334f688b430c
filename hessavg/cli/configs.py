"""From what Hydra composed to a plain, checked config."""

import sys
from pathlib import Path
from typing import Any, cast

from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from hessavg.cli import components, schema
from hessavg.cli.app import GROUPS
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
    components.build_optimizer(config["optimizer"])
    return config


def _make_importable(config_folders: list[str]) -> None:
    """A user's Python file may lie in the working folder or beside its YAML file."""
    beside = (Path(folder, group) for folder in config_folders for group in ("", *GROUPS))
    for folder in map(str, (Path.cwd(), *beside)):
        if folder not in sys.path:
            sys.path.append(folder)
