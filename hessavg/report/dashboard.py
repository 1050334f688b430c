"""The Weights & Biases workspace: each metric against each cost, averaged over seeds."""

from pathlib import Path
from typing import Any

import wandb
import wandb_workspaces.reports.v2 as panels
from wandb_workspaces import workspaces

from hessavg.errors import InputError
from hessavg.files import read_json, write_json
from hessavg.store.labels import PLAIN_NAMES, SUPERSEDED, TRIALS, metric_name, problem_label
from hessavg.store.runs import ended_runs

FORMAT = 1

_AXES = {"eec": "E.E.C.", "epoch": "epochs", "seconds": "seconds"}
_LEAST_SHOWN = 200  # groups; W&B would show the newest ten, whichever problem they belong to
_LOGARITHMIC = (
    "suboptimality",
    "rel_error",
    "jacobian_rel_error",
    "batch_size",
    "gradient_norm",
    "update_norm",
    "curvature_error",
)


def build(results_dir: Path, entity: str, project: str) -> workspaces.Workspace:
    """A section for each problem of the folder's runs, with the metrics that they log."""
    metrics: dict[str, dict[str, None]] = {}
    runs = [(folder, summary) for folder, summary in ended_runs(results_dir) if summary["final"]]
    if not runs:
        raise InputError(f"{results_dir} holds no runs. Name the results_dir of hessavg-train.")
    for folder, summary in runs:
        label = problem_label(folder.config(), summary["provenance"]["data_fingerprint"])
        names = [summary["headline"], *summary["final"], "batch_size"]
        metrics.setdefault(label, {}).update(dict.fromkeys(names))
    most = max(len(runs), _LEAST_SHOWN)

    notes = (read_json(f.tracking_notes, FORMAT) for f, _ in runs if f.tracking_notes.exists())
    has_raw_names = not all(own.get(PLAIN_NAMES) for own in notes)

    def logged_as(name: str) -> list[Any]:
        return list(dict.fromkeys([metric_name(name), *[name] * has_raw_names]))

    def plot(section: str, metric: str, axis: str = "eec") -> panels.LinePlot:
        return panels.LinePlot(
            title=f"{section}: {metric}" if section.startswith(TRIALS) else metric,
            x=axis,
            y=logged_as(f"{section}/{metric}" if section else metric),
            title_x=_AXES[axis],
            log_y=metric in _LOGARITHMIC,
            groupby_aggfunc="median" if section.startswith(TRIALS) else "mean",
            groupby_rangefunc="minmax",
            max_runs_to_show=most,
        )

    plots: dict[str, list[Any]] = {}
    for label, (headline, *others) in metrics.items():
        plots[label] = [plot(label, headline, axis) for axis in _AXES]
        plots[label] += [plot(label, name) for name in others]
    if (results_dir / "comparisons").exists():
        plots["Trials"] = [plot(TRIALS + label, next(iter(own))) for label, own in metrics.items()]
    plots["All runs"] = [plot("", name) for name in {n: 0 for own in metrics.values() for n in own}]
    plots["Sweeps"] = [
        panels.MediaBrowser(title="figure", media_keys=["figure"]),
        panels.WeavePanelSummaryTable(table_name="table"),
    ]
    group = workspaces.Metric("Group")
    return workspaces.Workspace(
        entity=entity,
        project=project,
        name="hessavg",
        sections=[workspaces.Section(k, own, is_open=k in metrics) for k, own in plots.items()],
        settings=workspaces.WorkspaceSettings(max_runs=most),
        runset_settings=workspaces.RunsetSettings(groupby=[group], filters=[group != SUPERSEDED]),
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
    existing.settings = new.settings
    return existing
