import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import hessavg

pytestmark = pytest.mark.usefixtures("x64")


def symmetric(size, seed, low=0.1):
    random = np.random.default_rng(seed)
    vectors = np.linalg.qr(random.normal(size=(size, size)))[0]
    return vectors * random.uniform(low, 10, size) @ vectors.T


def directions(hessians, gradient, **options):
    """The direction after each Hessian, and the last state."""
    tx, w = hessavg.scale_by_lan(update_every=1, **options), jnp.ones(len(gradient))
    update = jax.jit(lambda s, h: tx.update(gradient, s, w, value_fn=lambda w: w @ h @ w / 2))
    state, found = tx.init(w), []
    for hessian in hessians:
        direction, state = update(state, hessian)
        found.append(direction)
    return found, state


def averaged(matrices, b2):
    return np.average(matrices, axis=0, weights=b2 ** np.arange(len(matrices))[::-1])


@pytest.mark.parametrize("low", [0.1, -5])
def test_the_direction_solves_with_nystroms_approximation_of_the_average(low):
    hessians, gradient = [symmetric(12, seed, low) for seed in range(3)], np.arange(12.0)
    found, state = directions(hessians, gradient, rank=5, b2=0.7)
    omega = np.asarray(state.probes).T
    np.testing.assert_allclose(omega.T @ omega, np.eye(5), atol=1e-12)
    for count, direction in enumerate(found, 1):
        y = averaged(hessians[:count], 0.7) @ omega
        e, q = np.linalg.eigh(omega.T @ y)
        values, vectors = np.linalg.eigh(y @ q / np.abs(e) @ q.T @ y.T)
        matrix = vectors * np.maximum(values, values[-5]) @ vectors.T
        np.testing.assert_allclose(direction, np.linalg.solve(matrix, gradient), rtol=1e-7)
    assert state.counters.products == 5


def test_at_full_rank_the_matrix_is_the_averaged_hessian():
    hessians, gradient = [symmetric(7, seed) for seed in range(4)], np.arange(7.0)
    found, state = directions(hessians, gradient)
    np.testing.assert_allclose(found[-1], np.linalg.solve(averaged(hessians, 0.5), gradient))
    assert state.counters.products == 7


def test_a_sketch_that_is_not_finite_is_dropped_and_counted():
    first, last, gradient = symmetric(12, 0), symmetric(12, 1), np.ones(12)
    found, state = directions([first, np.nan * first, last], gradient, rank=5)
    np.testing.assert_allclose(found[::2], directions([first, last], gradient, rank=5)[0])
    np.testing.assert_array_equal(found[1], found[0])
    assert state.counters.dropped == 1


@pytest.mark.parametrize("rank", [4, 100])
def test_scaling_the_loss_changes_no_step(rank):
    x, tx = np.random.default_rng(0).normal(size=(40, 9)), hessavg.lan(rank=rank, update_every=2)

    @jax.jit
    def step(w, state, scale):
        def loss(w):
            return scale * jnp.mean(jnp.cosh(x @ w["a"] + w["b"] - 1))

        value, grad = jax.value_and_grad(loss)(w)
        updates, state = tx.update(grad, state, w, value=value, grad=grad, value_fn=loss)
        return optax.apply_updates(w, updates), state

    def path(scale):
        w = {"a": jnp.ones(9) / 3, "b": jnp.zeros(())}
        state = tx.init(w)
        for _ in range(5):
            w, state = step(w, state, scale)
            yield np.append(w["a"], w["b"])

    for scale in (1e-8, 1e8):
        np.testing.assert_allclose(list(path(scale)), list(path(1.0)), atol=1e-9)


def test_the_state_is_linear_in_the_parameters():
    def numbers(size):
        state = jax.eval_shape(hessavg.lan().init, jnp.zeros(size))
        return sum(leaf.size for leaf in jax.tree.leaves(state))

    assert numbers(100_000) <= 10 * numbers(10_000)
