"""The Weights & Biases workspace: each metric against each cost, averaged over seeds."""

from pathlib import Path
from typing import Any

import wandb
import wandb_workspaces.reports.v2 as panels
from wandb_workspaces import workspaces

from hessavg.errors import InputError
from hessavg.store.runs import ended_runs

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


def save(workspace: workspaces.Workspace) -> str:
    """Sends the workspace to W&B, and returns its address."""
    try:
        if not wandb.login(prompt=False, verify=False):
            raise PermissionError("not logged in")
        return workspace.save().url
    except Exception as error:
        raise InputError(
            f"W&B did not take the dashboard: {error}. Run wandb login, and check the network "
            "and that the project has runs."
        ) from error
