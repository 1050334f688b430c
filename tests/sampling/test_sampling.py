import functools
import math

import numpy as np
import pytest

import hessavg
from hessavg.config.compose import spec_of
from hessavg.sampling.cost import paper_eec
from hessavg.sampling.rules import NormTest
from hessavg.sampling.variance import Moments


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("seed", range(5))
def test_the_norm_test_agrees_with_numpy_in_both_norms(seed):
    random = np.random.default_rng(seed)
    grads, weights = random.normal(0.1 * seed, 1, (20, 6)), random.uniform(0.1, 2, 6)
    for metric, w in ((None, 1), (lambda v: v * weights, weights)):
        variance, norm = np.sum(w * grads.var(0, ddof=1)), np.sum(w * grads.mean(0) ** 2)
        expected = max(20, math.ceil(variance / (0.25 * norm + 0.01)))
        assert hessavg.norm_test(grads, theta=0.5, iota=0.01, metric=metric) == expected


@pytest.mark.parametrize("chunk", [64, 10])
def test_the_variance_of_gradients_that_nearly_agree_survives_float32(chunk):
    grads = (100 + 0.01 * np.random.default_rng(0).normal(size=(64, 30))).astype(np.float32)
    parts = [
        Moments.of(g, np.ones(len(g), bool), None) for g in np.split(grads, range(chunk, 64, chunk))
    ]
    moments = functools.reduce(lambda a, b: a.merge(b, None), parts)
    variance = grads.astype(float).var(0, ddof=1).sum()
    assert moments.variance() == pytest.approx(variance, rel=1e-2)
    assert hessavg.norm_test(grads, theta=0, iota=variance / 1000) == pytest.approx(1000, rel=1e-2)


def test_the_norm_test_at_its_edges():
    assert hessavg.norm_test(np.zeros((4, 3))) == 4
    assert hessavg.norm_test(np.array([[1.0], [-1.0]])) == 2**30
    with pytest.raises(ValueError, match="at least two"):
        hessavg.norm_test(np.ones((1, 3)))


def test_tolerances_follow_the_theorems_sequences():
    rule = NormTest(theta=0.6, theta_power=1, iota=8, iota_decay=0.5, iota_power=4)
    assert rule.tolerances(2) == pytest.approx((0.2, 2 / 81))
    assert [rule.round_up(n) for n in (33, 64, 65)] == [64, 64, 128]


@pytest.mark.parametrize(
    ("problem", "rows", "expected"),
    [
        ("problem.dataset=mushrooms", 8124, {32: 20, 128: 20, 512: 20, 2048: 20, 5500: 20}),
        ("problem.dataset=ijcnn1", 35000, {32: 20, 128: 20, 512: 20, 2048: 20, 8192: 20}),
        ("problem=cifar100", 50000, {32: 75, 64: 5, 128: 5, 256: 5, 512: 5, 1024: 5}),
        ("problem=pde", 4500, {32: 160, 128: 10, 512: 10, 2048: 10, 4500: 10}),
    ],
)
def test_geometric_defaults_are_the_papers(problem, rows, expected):
    spec = spec_of(problem, "sampling=geometric")
    rule, epochs = spec.sampling, spec.loop.epochs
    sizes = [min(rule.size_at(epoch, epochs, 32), rule.limit(rows)) for epoch in range(epochs)]
    assert sizes == [size for size, count in expected.items() for _ in range(count)]


def test_the_papers_cost_formula():
    costs = [paper_eec(epochs, rank, 10) for epochs in (1000, 500) for rank in (1, 5)]
    assert costs == [1202, 2010, 602, 1010]


def test_the_norm_test_asks_for_the_same_rows_when_a_rule_calls_it():
    rows = np.random.default_rng(0).normal(0.1, 1, (16, 5)).astype(np.float32)
    mean = rows.mean(axis=0)
    wanted = np.ceil(rows.var(axis=0, ddof=1).sum() / (0.3**2 * mean @ mean))
    assert NormTest(theta=0.3).required_size({"w": rows}, {"w": mean}, 0) == wanted > 16
