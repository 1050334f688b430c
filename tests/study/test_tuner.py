import math

import numpy as np
import pytest

from hessavg.config.search import Range
from hessavg.study.comparison.tuner import ROUND, Tuner

STEP = {"learning_rate": Range(low=1e-3, high=1.0)}
START = 100.0


def tune(tuner, score):
    """The proposals of all rounds."""
    tried = []
    while proposals := tuner.ask():
        assert len(proposals) <= ROUND
        tuner.tell([score(proposal) for proposal in proposals], START)
        tried += proposals
    return tried


def valley(best):
    """Too small a step stays at the start, and one of five times the best diverges."""

    def score(proposal):
        ratio = proposal.settings["learning_rate"] / best
        return math.inf if ratio > 5 else START - 99 / (1 + math.log(ratio) ** 2)

    return score


@pytest.mark.parametrize("best", [3e-9, 1e-5, 2e-3, 0.07, 40.0, 1e4])
def test_the_step_size_is_found_inside_its_range_and_far_outside(best):
    tuner = Tuner(STEP | {"b1": Range(low=0.5, high=0.99, scale="decay")}, 24, {"b1": 0.9})
    tried = tune(tuner, valley(best))
    assert len(tried) == 24
    assert 1 / 1.7 < tuner.winner["learning_rate"] / best < 1.7
    assert "learning_rate" not in tuner.edges()
    assert {proposal.settings["b1"] for proposal in tried[:4]} == {0.9}


@pytest.mark.parametrize("trials", [1, 2, 3, 7, 8, 13])
def test_every_space_gets_the_same_number_of_trials_and_equal_scores_give_equal_trials(trials):
    few = {"rank": Range(low=1, high=2, scale="integer")}
    for space in (STEP, STEP | few, few):
        first, second = (
            tune(Tuner(space, trials), lambda p: sum(p.settings.values())) for _ in range(2)
        )
        assert (len(first), first) == (trials, second)


def test_other_settings_are_tuned_and_whole_numbers_stay_whole():
    def score(proposal):
        return valley(0.03)(proposal) + math.log(proposal.settings["rank"] / 24) ** 2

    tuner = Tuner(STEP | {"rank": Range(low=1, high=64, scale="integer")}, 24, {"rank": 1})
    assert {type(proposal.settings["rank"]) for proposal in tune(tuner, score)} == {int}
    assert 12 <= tuner.winner["rank"] <= 48


def test_a_winner_that_diverges_on_another_seed_gives_way_to_a_safer_step():
    def score(proposal):
        step = proposal.settings["learning_rate"]
        return math.inf if step > (0.15 if proposal.repeat else 0.3) else 1 - step

    tuner = Tuner(STEP, 16)
    tune(tuner, score)
    assert 0.03 < tuner.winner["learning_rate"] <= 0.15


def test_a_weight_decay_that_only_harms_stays_off():
    tuner = Tuner(STEP | {"weight_decay": Range(low=0.01, high=1)}, 16, {"weight_decay": 0.0})
    tried = tune(tuner, lambda p: valley(0.03)(p) + p.settings["weight_decay"])
    assert max(proposal.settings["weight_decay"] for proposal in tried) > 0
    assert (tuner.winner["weight_decay"], tuner.edges()) == (0, [])


@pytest.mark.parametrize("sign", [1, -1])
def test_widening_neither_leaves_a_linear_range_nor_repeats_a_trial(sign):
    tuner = Tuner({"momentum": Range(low=0.0, high=0.9, scale="linear")}, 4)
    for _ in range(3):
        tuner.widen()
    values = [p.settings["momentum"] for p in tune(tuner, lambda p: sign * p.settings["momentum"])]
    assert len(np.unique(values)) == len(values) == 10
    assert 0 <= min(values) <= max(values) <= 0.9
    assert tuner.winner == {"momentum": 0.0 if sign > 0 else 0.9}
    assert not tuner.can_widen


def test_without_a_finished_trial_there_is_no_winner():
    tuner = Tuner(STEP, 8)
    tune(tuner, lambda _: math.inf)
    assert tuner.winner is None
