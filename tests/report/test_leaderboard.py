import collections

import numpy as np
import pytest
from scipy import stats

from hessavg.report import looks, page
from hessavg.report.leaderboard import figures, words
from hessavg.report.leaderboard.ranking import Leaderboard
from hessavg.report.leaderboard.verdicts import separate
from hessavg.store.comparisons import MethodRecord, ProblemRecord, Rerun, Trial

NOISE = np.array([1.0, 1.3, 0.8, 1.1, 0.9])


def method(label, finals, marks=10, seconds=1.0, first=1.0, **more):
    """Each seed goes evenly in the logarithm to its final value, which it has after `marks`."""
    reruns = [
        Rerun(
            seed=seed,
            status="finished",
            values=[*np.geomspace(first, final, marks + 1), *[final] * (10 - marks)],
            seconds=np.linspace(0, seconds, 11),
        )
        if final
        else Rerun(seed=seed, status="diverged")
        for seed, final in enumerate(finals)
    ]
    plain = {"trials": [], "settings": {}, "edges": [], "command": ""}
    return MethodRecord(label=label, optimizer=label, reruns=reruns, **plain | more)


def board(*methods, metric="suboptimality", maximize=False):
    texts = {"name": "p", "description": "", "origin": "", "metric": metric, "criterion": metric}
    resolution = 1e-12 * (metric == "suboptimality")
    numbers = {"reduced": False, "budget": 100, "maximize": maximize, "resolution": resolution}
    return Leaderboard.of(ProblemRecord(**texts, **numbers, methods=list(methods)))


def verdicts(found):
    return {row.method.label: row.verdict for row in found.rows}


@pytest.mark.parametrize(("copies", "seeds"), [(2, 3), (2, 5), (6, 5)])
def test_copies_of_a_method_are_separated_no_more_often_than_the_stated_level(copies, seeds):
    draws = np.random.default_rng(0).normal(size=(400, copies, seeds))
    separated = sum(any(separate(sorted(scores, key=np.mean))[0]) for scores in draws)
    assert stats.binomtest(separated, len(draws), 0.05, "greater").pvalue > 0.05
    assert separated  # the rule is not one that never decides


def test_errors_are_judged_by_their_logarithms():
    found = board(
        method("wild", [1e-3, 1e-5, 2e-2, 1e-4, 3e-3]),
        method("near", 1e-7 * NOISE[::-1]),
        method("best", 1e-9 * NOISE),
        metric="mse",
    )
    assert verdicts(found) == {"best": "leads", "near": "behind", "wild": "behind"}
    assert all(row.final.low > 0 for row in found.rows)
    assert found.rows[1].ratio.mean == pytest.approx(100)


def test_the_table_says_why_a_method_is_behind_if_its_interval_does_not():
    sure = method("best", 1e-9 * NOISE), method("near", 1e-8 * NOISE[::-1])
    wild = method("wild", [3e-8, 3e-8, 3e-8, 3e-8, 0.5])
    found = board(*sure, wild, metric="mse")
    assert found.rows[2].ratio.low < 1
    assert "allows a tie: wild." in words.table(found).remark
    assert "tie" not in words.table(board(*sure, metric="mse")).remark


def test_accuracies_are_judged_by_their_differences():
    methods = method("a", 0.8 + NOISE / 100, first=0.1), method("b", 0.9 + NOISE / 99, first=0.1)
    found = board(*methods, metric="test_accuracy", maximize=True)
    assert verdicts(found) == {"b": "leads", "a": "behind"}
    assert found.rows[1].difference.mean == pytest.approx(-0.1, abs=1e-3)
    assert "higher is better" in words.sentence(found)


def test_of_those_that_reach_the_minimum_the_cheapest_leads():
    found = board(
        method("slow", 1e-16 * NOISE, marks=8),
        method("almost", [2e-12, 1e-13, 3e-12, 1e-13, 1e-13]),
        method("quick", 1e-14 * NOISE, marks=2),
        method("lost", [1e-15, 1e-15, None, 1e-15, 1e-15], marks=1),
    )
    expected = {"quick": "leads", "slow": "behind", "almost": "behind", "lost": "diverged"}
    assert list(verdicts(found).items()) == list(expected.items())


def test_the_sentence_names_the_quickest_in_seconds_and_what_else_differs():
    found = board(
        method("muon", 1e-3 * NOISE, seconds=25, setup="a fixed batch of 32"),
        method("fan", 2e-3 * NOISE, setup="all rows"),
        metric="rel_error",
    )
    assert "muon is best" in (sentence := words.sentence(found))
    assert "fan is the quickest" in sentence
    assert "muon has a fixed batch of 32; fan has all rows" in sentence


def test_the_target_does_not_part_methods_that_differ_by_chance():
    found = board(method("a", 1.98e-7 * NOISE), method("b", 2.47e-7 * NOISE[::-1]))
    assert [row.eec_to_target for row in found.rows] == [100, 100]


def test_a_line_of_the_step_size_plot_joins_only_trials_that_differ_in_nothing_else():
    tried = [(0.1, 0.9), (0.2, 0.9), (0.4, 0.9), (0.2, 0.5), (0.3, 0.5)]
    trials = [Trial(settings={"learning_rate": a, "b1": b}, value=a + b, seed=0) for a, b in tried]
    found = board(method("dan", NOISE / 9, trials=trials, settings=trials[0].settings))
    (line,) = figures.sensitivity_panel(found, collections.defaultdict(str)).lines
    momenta = line.curve.mean - line.curve.x
    assert np.nanmax(np.abs(np.diff(momenta))) < 1e-9


def test_a_passing_dip_does_not_reach_the_target():
    dipping = method("dips", 0.5 * NOISE)
    for rerun in dipping.reruns:
        rerun.values[2] = 1e-6
    found = board(method("a", 1e-3 * NOISE), method("b", 1e-2 * NOISE), dipping, metric="test_loss")
    costs = {row.method.label: row.eec_to_target for row in found.rows}
    assert costs["dips"] is None
    assert costs["a"] < costs["b"]


@pytest.mark.parametrize(("objective", "is_said"), [(1e-3, True), (0.2, False)])
def test_the_sentence_says_if_the_objective_ranks_otherwise(objective, is_said):
    early, thorough = method("early", 0.1 * NOISE), method("thorough", 0.3 * NOISE)
    for own, value in ((early, 0.1), (thorough, objective)):
        for rerun in own.reruns:
            rerun.objective = value
    sentence = words.sentence(board(early, thorough, metric="test_loss"))
    assert ("held-out rows: thorough reaches 0.001" in sentence) == is_said


def test_a_row_whose_leader_reaches_the_minimum_is_in_units_of_cost():
    found = board(
        method("quick", 1e-14 * NOISE, marks=2),
        method("slow", 1e-14 * NOISE, marks=4),
        method("far", 1e-2 * NOISE),
    )
    margins = [words.margin(found, row) for row in found.rows[1:]]
    assert margins == ["1.50× the cost", "≥5× the cost"]


def test_methods_never_share_a_colour():
    optimizers = {f"dan {n}": "dan" for n in range(12)} | {f"own {n}": str(n) for n in range(12)}
    assert len(set(looks.palette(optimizers).values())) == len(optimizers)


def test_a_number_does_not_break_in_its_exponent():
    html = page.render_page("t", [page.Text("<b> is 3.5e-10")], [])
    assert '&lt;b&gt; is <span class="number">3.5e-10</span>' in html
