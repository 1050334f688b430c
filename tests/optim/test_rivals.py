import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize

from hessavg.optim.rivals import soap, ssbroyden

pytestmark = pytest.mark.usefixtures("x64")


def broyden_update(inverse, s, y, g, alpha):
    hy, ys = inverse @ y, y @ s
    b, h = -alpha * (s @ g) / ys, y @ hy / ys
    a = b * h - 1
    low, high = min(1, h * (1 - np.sqrt(a / (1 + a)))), min(1, 1 / b)
    theta = max((low - 1) / a, min(1 / low, (1 - b) / b))
    sigma = 1 + theta * a
    kappa = abs(sigma) ** (1 / (1 - len(s)))
    tau = min(high * kappa, sigma) if theta <= 0 else high * min(kappa, 1 / theta)
    v = s / ys - hy / (y @ hy)
    family = (1 - theta) / sigma * (y @ hy) * np.outer(v, v)
    return (inverse - np.outer(hy, hy) / (y @ hy) + family) / tau + np.outer(s, s) / ys


def test_ssbroyden_follows_its_recurrence_with_steps_that_meet_the_strong_wolfe_conditions():
    def loss(w):
        return jnp.sum(100 * (w[1:] - w[:-1] ** 2) ** 2 + (1 - w[:-1]) ** 2)

    tx, w, inverse = ssbroyden(), np.array([-1.2, 1.0, 0.5, -0.3]), np.eye(4)
    update = jax.jit(lambda g, s, w: tx.update(g, s, w, value=loss(w), grad=g, value_fn=loss))
    state = tx.init(w)
    for _ in range(20):
        g = optimize.rosen_der(w)
        step, state = jax.device_get(update(g, state, w))
        np.testing.assert_allclose(step, -state.learning_rate * inverse @ g, rtol=1e-6, atol=1e-10)
        reached = optimize.rosen_der(w + step)
        assert optimize.rosen(w + step) <= optimize.rosen(w) + 1e-4 * g @ step
        assert abs(reached @ step) <= 0.9 * abs(g @ step)
        w, inverse = w + step, broyden_update(inverse, step, reached - g, g, state.learning_rate)
        np.testing.assert_allclose(state.secants.matrix @ (reached - g), step, atol=1e-9)


def test_ssbroyden_refuses_a_matrix_that_cannot_fit():
    with pytest.raises(MemoryError, match="SSBroyden"):
        ssbroyden().init(jnp.zeros(1_000_000))


def test_soap_is_adam_in_the_eigenvectors_for_a_matrix_and_plain_adam_for_a_vector():
    gradients = np.random.default_rng(0).normal(size=(7, 3, 3))
    tx, adam = soap(0.1, 0.9, 0.8, 1e-3, update_every=3), optax.adam(0.1, 0.9, 0.8, 1e-3)
    params = {"matrix": np.zeros((3, 3)), "vector": np.zeros(3)}
    state, adam_state, update = tx.init(params), adam.init(params["vector"]), jax.jit(tx.update)
    first, second, *grams = np.zeros((4, 3, 3))
    for t, g in enumerate(gradients, 1):
        grams = [0.8 * old + 0.2 * rows @ rows.T for old, rows in zip(grams, (g, g.T), strict=True)]
        if t == 1:
            bases = [np.linalg.eigh(gram)[1][:, ::-1] for gram in grams]
        left, right = bases
        first, second = 0.9 * first + 0.1 * g, 0.8 * second + 0.2 * (left.T @ g @ right) ** 2
        turned = left.T @ first @ right / (1 - 0.9**t) / (np.sqrt(second / (1 - 0.8**t)) + 1e-3)
        updates, state = update({"matrix": g, "vector": g[0]}, state, params)
        plain, adam_state = adam.update(g[0], adam_state)
        np.testing.assert_allclose(updates["matrix"], -0.1 * left @ turned @ right.T, atol=1e-7)
        np.testing.assert_allclose(updates["vector"], plain, rtol=1e-6)
        for axis, gram in enumerate(grams if t % 3 == 0 else []):
            order = np.argsort(-np.diag(bases[axis].T @ gram @ bases[axis]))
            second, bases[axis] = (
                second.take(order, axis),
                np.linalg.qr(gram @ bases[axis][:, order])[0],
            )
