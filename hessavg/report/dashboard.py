"""The Weights & Biases workspace: each metric against each cost, averaged over seeds."""

from pathlib import Path
from typing import Any

import wandb
import wandb_workspaces.reports.v2 as panels
from wandb_workspaces import workspaces

from hessavg.errors import InputError
from hessavg.files import read_json, write_json
from hessavg.store.runs import ended_runs

FORMAT = 1

_AXES = {"eec": "E.E.C.", "epoch": "epochs", "seconds": "seconds"}
_LOGARITHMIC = ("suboptimality", "rel_error", "jacobian_rel_error", "batch_size")


def build(results_dir: Path, entity: str, project: str) -> workspaces.Workspace:
    """Panels are made only for metrics that the folder's runs log."""
    summaries = [summary for _, summary in ended_runs(results_dir) if summary["final"]]
    if not summaries:
        raise InputError(f"{results_dir} holds no runs. Name the results_dir of hessavg-train.")
    names = [s["headline"] for s in summaries] + [name for s in summaries for name in s["final"]]

    def plot(metric: str, axis: str) -> panels.LinePlot:
        return panels.LinePlot(
            title=metric,
            x=axis,
            y=[metric],
            title_x=_AXES[axis],
            log_y=metric in _LOGARITHMIC,
            groupby_aggfunc="mean",
            groupby_rangefunc="minmax",
        )

    sections = [
        workspaces.Section(
            name=f"Against {label}",
            panels=[plot(metric, axis) for metric in dict.fromkeys([*names, "batch_size"])],
            is_open=axis == "eec",
        )
        for axis, label in _AXES.items()
    ]
    results: list[Any] = [
        panels.MediaBrowser(title="figure", media_keys=["figure"]),
        panels.WeavePanelSummaryTable(table_name="table"),
    ]
    return workspaces.Workspace(
        entity=entity,
        project=project,
        name="hessavg",
        sections=[*sections, workspaces.Section(name="Sweeps", panels=results)],
        runset_settings=workspaces.RunsetSettings(groupby=[workspaces.Metric("Group")]),
    )


def save(workspace: workspaces.Workspace, results_dir: Path) -> str:
    """Sends the workspace to W&B, over the last one from this folder. Returns its address."""
    path, project = results_dir / "dashboards.json", f"{workspace.entity}/{workspace.project}"
    addresses = read_json(path, FORMAT)["addresses"] if path.exists() else {}
    try:
        if not wandb.login(prompt=False, verify=False):
            raise PermissionError("not logged in")
        if project in addresses:
            workspace = _in_place_of(addresses[project], workspace)
        addresses[project] = workspace.save().url
    except Exception as error:
        raise InputError(
            f"W&B did not take the dashboard: {error}. Run wandb login, and check the network "
            "and that the project has runs."
        ) from error
    write_json(path, {"format": FORMAT, "addresses": addresses})
    return addresses[project]


def _in_place_of(address: str, new: workspaces.Workspace) -> workspaces.Workspace:
    try:
        existing = workspaces.Workspace.from_url(address)
    except ValueError:  # it has been deleted
        return new
    existing.sections, existing.runset_settings = new.sections, new.runset_settings
    return existing
