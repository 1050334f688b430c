"""What users of other optimizers have reported: one contract for every method."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import hessavg
from hessavg.optim import convolutions

METHODS = ["dan", "dan2", "adahessian", "fan", "newton", "fan search", "newton search"]


@pytest.fixture(params=METHODS)
def make(request):
    """The method with exact curvature and no momentum, so that a unit step is Newton's."""
    name, _, search = request.param.partition(" ")
    options = {} if name in ("fan", "newton") else {"rank": "exact"}
    options |= {"b1": 0.0} if name == "adahessian" else {}
    return lambda rate=1.0, **more: getattr(hessavg, name)(
        None if search else rate, **options, **more
    )


def run(tx, loss, params, steps=1, value_fn=None, **extras):
    @jax.jit
    def step(params, state):
        value, grads = jax.value_and_grad(loss, allow_int=True)(params)
        grads = jax.tree.map(lambda g: g.conj() if jnp.iscomplexobj(g) else g, grads)
        updates, state = tx.update(
            grads, state, params, value=value, grad=grads, value_fn=value_fn or loss, **extras
        )
        return optax.apply_updates(params, updates), state

    state = tx.init(params)
    for _ in range(steps):
        params, state = step(params, state)
    return params, state


def bowl(w):
    return jnp.sum(jnp.array([1.0, 4.0]) * w**2)


@pytest.mark.parametrize("every", [1, 5])
def test_a_sample_that_is_not_finite_is_dropped_and_counted(make, every):
    def loss(w):
        return jnp.sum(jnp.abs(w - 1) ** 1.5) + jnp.sum(w**2)

    w, state = run(make(0.3, update_every=every), loss, jnp.ones(2), steps=100)
    assert optax.tree.get(state, "dropped") == 1
    np.testing.assert_allclose(w, (np.sqrt(41.0625) - 2.25) / 8, atol=1e-3)  # 2w = 1.5 √(1 − w)


@pytest.mark.parametrize("scale", [1e25, 1e-25])
def test_curvature_whose_square_leaves_float32(make, scale):
    w, _ = run(make(damping=0.0), lambda w: scale * bowl(w), jnp.ones(2))
    np.testing.assert_allclose(w, 0, atol=1e-5)


def test_complex_parameters(make):
    def loss(z):
        return jnp.sum(5 * z.real**2 + 3 * z.imag**2)

    z, _ = run(make(damping=0.0), loss, jnp.array([1 + 1j, 2 - 3j]))
    np.testing.assert_allclose(z, 0, atol=1e-5)


def test_value_fn_may_have_an_auxiliary_output(make):
    w, _ = run(make(), bowl, jnp.ones(2), value_fn=lambda w: (bowl(w), {"w": w}))
    np.testing.assert_allclose(w, 0, atol=1e-3)


def test_required_extras_are_passed_on_and_defaults_are_kept(make):
    def value_fn(w, weights, *, power, factor=1.0):
        return factor * jnp.sum(weights * w**power)

    extras = {"weights": jnp.array([1.0, 4.0]), "power": 2, "factor": 9.0}
    np.testing.assert_allclose(
        run(make(), bowl, jnp.ones(2), 1, value_fn, **extras)[0], 0, atol=1e-3
    )


def test_an_integer_leaf_is_left_alone(make):
    params = {"w": jnp.ones(2), "count": jnp.array(2**24 + 1), "flag": jnp.array(True)}
    after, _ = run(make(), lambda p: bowl(p["w"]) * (p["count"] % 2), params)
    np.testing.assert_allclose(after["w"], 0, atol=1e-3)
    assert (after["count"].item(), after["flag"].item()) == (2**24 + 1, True)


def test_weight_decay_spares_integers():
    params = {"w": jnp.ones(2), "count": jnp.array(100)}
    assert (
        run(hessavg.dan(0.5, weight_decay=0.5), lambda p: bowl(p["w"]), params)[0]["count"] == 100
    )


def test_a_loss_without_second_derivatives_is_named(make):
    def outside(w):
        return jax.pure_callback(lambda w: np.sum(w**2), jax.ShapeDtypeStruct((), w.dtype), w)

    with pytest.raises(ValueError, match=r"differentiates value_fn twice.*custom_jvp"):
        run(make(), bowl, jnp.ones(2), value_fn=outside)


def test_a_fault_in_the_loss_itself_is_not_disguised(make):
    with pytest.raises(TypeError, match="batch"):
        run(make(), bowl, jnp.ones(2), value_fn=lambda w, batch: bowl(w))
    with pytest.raises(ValueError, match="must return a scalar"):
        run(make(), bowl, jnp.ones(2), value_fn=lambda w: w**2)


def test_convolutions_fall_back_and_other_losses_are_not_converted(make, monkeypatch):
    def convolved(w):
        return jnp.sum(jnp.convolve(w, jnp.array([1.0, 0.5])) ** 2)

    def broken(_):
        raise RecursionError

    expected, _ = run(make(0.5), convolved, jnp.ones(2))
    monkeypatch.setattr(convolutions, "_convert", broken)
    run(make(), bowl, jnp.ones(2))  # the warning would be an error
    with pytest.warns(RuntimeWarning, match="results are the same"):
        np.testing.assert_allclose(run(make(0.5), convolved, jnp.ones(2))[0], expected, atol=1e-6)
