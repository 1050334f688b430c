import numpy as np
import pytest

from hessavg.report.paper import claims, tables
from hessavg.report.paper.experiments import Claim, Column, Experiment, load_experiments
from hessavg.report.paper.grid import Grid, all_grids
from hessavg.report.paper.statistics import statistic
from hessavg.store.records import read_records, record_key
from hessavg.store.runs import Run
from tests.support import ROOT


def grid_of(results, **options):
    """`results` has each seed's final value by method and step size; None is a diverged seed."""
    part = {"name": "p", "title": "t", "caption": "", "seeds": [0, 1], "settings": {}}
    part |= {"columns": [{"label": "c"}], "seconds_per_eec": 1, **options}
    experiment = Experiment(
        name="e",
        title="t",
        methods={method: {"optimizer": method} for method, _ in results},
        rows=[{"method": m, "learning_rate": rate, "published": ["0.5"]} for m, rate in results],
        parts=[part],
        claims=[{"text": "", "rule": "better", "a": {"method": ["A"]}, "b": {"method": ["B"]}}],
    )
    records = {}
    for (method, rate), finals in results.items():
        for seed, final in enumerate(finals):
            summary = {"status": "diverged" if final is None else "finished"}
            summary |= {"final": {"objective": final}, "provenance": {"device_kind": "cpu"}}
            key = record_key({"optimizer": method, "optimizer.learning_rate": rate, "seed": seed})
            records[key] = Run({}, summary, {"objective": [10, final]})
    return Grid.of(experiment, experiment.parts[0], records)


@pytest.mark.parametrize(
    ("rule", "a", "b", "expected"),
    [
        ("better", [1.0, 1.2], [2.0, 2.2], claims.HOLDS),
        ("better", [1.0, 2.0], [2.0, 2.2], claims.FAILS),  # within the spread
        ("not_worse", [2.0, 2.2], [1.0, 2.0], claims.HOLDS),
        ("not_worse", [2.0, 2.2], [1.0, 1.2], claims.FAILS),
        ("better", [5.0, 5.0], [1.0, None], claims.HOLDS),
        ("not_worse", [None, None], [None, None], claims.FAILS),
        ("better", [1.0], [2.0, 2.2], claims.UNTESTED),
        ("diverges", [1.0, 11.0], [1.0, 1.0], claims.HOLDS),
        ("diverges", [1.0, 1.0], [1.0, 1.0], claims.FAILS),
        ("diverges", [None, None], [1.0, None], claims.FAILS),
        ("larger_steps", [1.0, 1.0], [None, 1.0], claims.HOLDS),
        ("larger_steps", [1.0, 1.0], [1.0, 1.0], claims.FAILS),
        ("near", [1.0, 1.1], [1.0, 1.0], claims.HOLDS),
        ("near", [1.0, 1.3], [1.0, 1.0], claims.FAILS),
        ("close", [1.0, 1.0], [1.05, 1.05], claims.HOLDS),
        ("close", [1.0, 1.0], [1.2, 1.2], claims.FAILS),
    ],
)
def test_rules(rule, a, b, expected):
    first = {"method": ["A", "B"] if rule == "close" else ["A"]}
    claim = Claim(text="", rule=rule, a=first, b={"method": ["B"]}, value=1, tolerance=0.1)
    assert claims.judge(claim, grid_of({("A", 1.0): a, ("B", 1.0): b}))[0] == expected


def test_a_reduced_run_gives_no_verdict():
    for reduced, count in ((False, 1), (True, 0)):
        grid = grid_of({("A", 1.0): [1, 1], ("B", 1.0): [2, 2]}, reduced=reduced)
        assert len(list(claims.verdicts(grid.experiment, {"p": grid}))) == count


def test_cells_show_spread_divergence_and_gaps_beside_the_published_value():
    results = {("A", 1.0): [1, 3], ("A", 2.0): [None, None], ("B", 1.0): [1, None], ("B", 2.0): []}
    table = tables.tables(grid_of(results))["p"]
    assert table.header == ["method", "α", "c (final)", "published"]
    assert [row[2] for row in table.rows] == ["2.00 ± 1.41", "✗ 2/2", "1.00, ✗ 1/2", "not run"]
    assert {row[3] for row in table.rows} == {"0.5"}


def test_tuning_gives_further_seeds_to_each_methods_best_step_size_once_all_are_tried():
    results = {("A", 1.0): [2], ("A", 2.0): [1], ("B", 1.0): [1], ("B", 2.0): []}
    assert [cell.seed_values for cell in grid_of(results, tune=True).cells] == [
        [0],
        [0, 1],
        [0],
        [0],
    ]


def test_slopes_and_contractions_of_known_sequences():
    def of(name, values):
        run = Run({}, {}, {"step": np.arange(len(values)), "objective": values})
        return statistic(run, Column(label="", statistic=name))

    assert of("slope", 3 / np.maximum(np.arange(100), 5) ** 0.5) == pytest.approx(-0.5)
    errors = np.cumprod([1] + [0.5] * 4 + [0.1] * 4 + [1e-9, 1])
    assert [of("early_contraction", errors), of("late_contraction", errors)] == pytest.approx(
        [0.5, 0.1]
    )


def test_the_cost_table_computes_the_papers_figures():
    table = tables.tables(all_grids(load_experiments().values(), {})["cifar_cost"])["cifar_cost"]
    costs = [row[table.header.index("E.E.C. (formula)")] for row in table.rows]
    assert list(dict.fromkeys(costs)) == ["2000", "1000", "500", "1202", "2010", "602", "1010"]


def test_every_claim_names_cells_that_exist():
    grids = all_grids(load_experiments().values(), {})
    for experiment in load_experiments().values():
        for claim in experiment.claims:
            first = grids[(claim.parts or [experiment.parts[0].name])[0]]
            for selector in filter(None, (claim.a, claim.b)):
                for field, values in selector.items():
                    named = {cell.field(field) for cell in first.select(selector)}
                    assert named == set(values), claim.text


def test_the_committed_records_fill_every_table_below_the_papers_scale():
    grids = all_grids(load_experiments().values(), read_records(ROOT / "results"))
    unfinished = [name for name, grid in grids.items() if not all(c.complete for c in grid.cells)]
    assert {grids[name].part.scale for name in unfinished} <= {"paper"}
