import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize

import hessavg
from hessavg.optim.secants import Secants

pytestmark = pytest.mark.usefixtures("x64")


def rosenbrock(p):
    return 100 * (p["y"] - p["x"][0] ** 2) ** 2 + (1 - p["x"][0]) ** 2


@pytest.mark.parametrize(
    "tx", [hessavg.fan(None), hessavg.fan(None, b2=0.5, memory=0), hessavg.newton(None)]
)
def test_a_nonconvex_loss_falls_at_every_step_and_ends_with_unit_steps(tx):
    @jax.jit
    def step(params, state):
        value, grad = optax.value_and_grad_from_state(rosenbrock)(params, state=state)
        updates, state = tx.update(grad, state, params, value=value, grad=grad, value_fn=rosenbrock)
        return optax.apply_updates(params, updates), state

    params = {"x": jnp.array([-1.2]), "y": jnp.array(2.0)}  # the Hessian is indefinite here
    state, values, rates = tx.init(params), [rosenbrock(params)], []
    while values[-1] > 1e-18 and len(values) < 400:
        params, state = step(params, state)
        values.append(optimize.rosen([params["x"][0], params["y"]]))
        rates.append(state.learning_rate)
    assert values[-1] <= 1e-18
    assert np.all(np.diff(values) < 0)
    assert rates[-1] == 1


def test_a_search_without_a_decrease_takes_no_step_and_counts_its_evaluations():
    calls = []

    def loss(w):
        jax.debug.callback(lambda: calls.append(1))
        return jnp.sum(w**2)

    tx, w = hessavg.fan(None), jnp.ones(2)
    uphill = -2 * w
    updates, state = tx.update(
        uphill, tx.init(w), w, value=2.0, grad=uphill, value_fn=loss, hessian_fn=lambda w: w @ w
    )
    jax.effects_barrier()
    assert (updates.tolist(), state.failed, state.learning_rate) == ([0, 0], True, 0)
    assert state.num_linesearch_steps == len(calls) > 1


def test_the_hessian_comes_from_hessian_fn_and_a_loss_of_nan_is_backed_away_from():
    def loss(w):
        return jnp.sum(w - jnp.log(w))

    tx, w = hessavg.newton(None), jnp.array([2.0])
    value, grad = jax.value_and_grad(loss)(w)
    updates, state = tx.update(
        grad, tx.init(w), w, value=value, grad=grad, value_fn=loss, hessian_fn=lambda w: w @ w / 20
    )
    assert (updates.item(), state.learning_rate.item()) == pytest.approx((-0.5, 0.1))


def test_secant_pairs_give_the_bfgs_update_of_the_averaged_matrix():
    random = np.random.default_rng(0)
    base, truth = (a @ a.T + np.eye(4) for a in random.normal(size=(2, 4, 4)))
    steps, vector = random.normal(size=(3, 4)), random.normal(size=4)
    secants = Secants.empty(5, 4, float)
    for step in steps:
        secants = secants.with_pair(step, truth @ step).with_pair(step, -step)
    newest = truth @ steps[-1]
    inverse = base * (steps[-1] @ newest) / (newest @ base @ newest)
    for s in steps:
        left = np.eye(4) - np.outer(s, truth @ s) / (s @ truth @ s)
        inverse = left @ inverse @ left.T + np.outer(s, s) / (s @ truth @ s)
    np.testing.assert_allclose(secants.solve(vector, lambda v: base @ v), inverse @ vector)


def test_what_a_search_cannot_do_is_named():
    with pytest.raises(ValueError, match="Add the penalty to the loss"):
        hessavg.fan(None, weight_decay=0.1)
    with pytest.raises(ValueError, match="memory belongs"):
        hessavg.fan(0.1, memory=3)
    tx, w = hessavg.fan(None), jnp.ones(2)
    with pytest.raises(ValueError, match="needs the loss's value"):
        tx.update(w, tx.init(w), w, value_fn=jnp.sum)
