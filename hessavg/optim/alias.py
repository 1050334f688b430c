"""The optimizers, each a `scale_by_*` transformation with weight decay and a step size.

Their `update` needs the parameters and `value_fn`, the loss on the Hessian batch as a function
of the parameters.
"""

import jax
import optax

from hessavg.optim.averaging import Averaging
from hessavg.optim.dense import Form, scale_by_fan, scale_by_newton
from hessavg.optim.diagonal import Probes, Rank, scale_by_adahessian, scale_by_dan, scale_by_dan2
from hessavg.optim.interface import descend


def dan(
    learning_rate: optax.ScalarOrSchedule,
    *,
    averaging: Averaging = "exponential",
    b2: float = 0.999,
    damping: float = 1e-4,
    rank: Rank = 1,
    update_every: int = 1,
    warmup_steps: int = 0,
    probes: Probes = "fresh",
    probe_chunk: int | None = None,
    key: jax.Array | int | None = None,
    weight_decay: float = 0.0,
) -> optax.GradientTransformationExtraArgs:
    """Diagonally averaged Newton (Dan).

    With `Dᵢ` the estimate of the Hessian's diagonal at update `i`, and weights `γᵢ` of sum 1,

        D̃ = Σᵢ γᵢ |Dᵢ|,    w ← w − learning_rate · g / (D̃ + damping).

    Args:
        learning_rate: A step size or a schedule.
        averaging: "exponential" for Adam's bias-corrected weights, "uniform" for equal ones.
        b2: The decay of exponential weights, per Hessian update.
        damping: Added to the averaged curvature.
        rank: The Hutchinson probes of an update, or "exact" for one product per parameter.
        update_every: The steps between Hessian updates. Other steps compute no product.
        warmup_steps: The leading steps that all have an update. The first step always has one.
        probes: "fresh" draws new probes at each update, "frozen" repeats the first ones.
        probe_chunk: The products computed at once, which bounds memory. By default it follows
            from the back end and the number of parameters.
        key: The random key of the probes, or a seed for one.
        weight_decay: Decoupled weight decay, as in AdamW.

    Example:
        >>> import hessavg, jax, jax.numpy as jnp, optax
        >>> loss = lambda w: jnp.sum(jnp.array([1.0, 100.0]) * w**2)
        >>> w = jnp.ones(2)
        >>> tx = hessavg.dan(learning_rate=0.5)
        >>> updates, state = tx.update(jax.grad(loss)(w), tx.init(w), w, value_fn=loss)
        >>> [round(float(x), 3) for x in optax.apply_updates(w, updates)]
        [0.5, 0.5]

    Reference:
        O'Leary-Roseberry and Bollapragada, Fast Unconstrained Optimization via Hessian Averaging
        and Adaptive Gradient Sampling Methods, 2024. arXiv:2408.07268.
    """
    direction = scale_by_dan(
        averaging=averaging,
        b2=b2,
        damping=damping,
        rank=rank,
        update_every=update_every,
        warmup_steps=warmup_steps,
        probes=probes,
        probe_chunk=probe_chunk,
        key=key,
    )
    return descend(direction, learning_rate, weight_decay)


def dan2(
    learning_rate: optax.ScalarOrSchedule,
    *,
    averaging: Averaging = "exponential",
    b2: float = 0.999,
    damping: float = 1e-4,
    rank: Rank = 1,
    update_every: int = 1,
    warmup_steps: int = 0,
    probes: Probes = "fresh",
    probe_chunk: int | None = None,
    key: jax.Array | int | None = None,
    weight_decay: float = 0.0,
) -> optax.GradientTransformationExtraArgs:
    """Dan with a root mean square, `D̃ = √(Σᵢ γᵢ Dᵢ²)`. Arguments and reference as in `dan`.

    Example:
        >>> import hessavg, jax, jax.numpy as jnp, optax
        >>> loss = lambda w: jnp.sum(jnp.array([1.0, 100.0]) * w**2)
        >>> w = jnp.ones(2)
        >>> tx = hessavg.dan2(learning_rate=0.5)
        >>> updates, state = tx.update(jax.grad(loss)(w), tx.init(w), w, value_fn=loss)
        >>> [round(float(x), 3) for x in optax.apply_updates(w, updates)]
        [0.5, 0.5]
    """
    direction = scale_by_dan2(
        averaging=averaging,
        b2=b2,
        damping=damping,
        rank=rank,
        update_every=update_every,
        warmup_steps=warmup_steps,
        probes=probes,
        probe_chunk=probe_chunk,
        key=key,
    )
    return descend(direction, learning_rate, weight_decay)


def adahessian(
    learning_rate: optax.ScalarOrSchedule,
    *,
    b1: float = 0.9,
    averaging: Averaging = "exponential",
    b2: float = 0.999,
    damping: float = 1e-4,
    rank: Rank = 1,
    update_every: int = 1,
    warmup_steps: int = 0,
    probes: Probes = "fresh",
    probe_chunk: int | None = None,
    key: jax.Array | int | None = None,
    weight_decay: float = 0.0,
) -> optax.GradientTransformationExtraArgs:
    """AdaHessian without spatial averaging: `dan2` on Adam's bias-corrected gradient average.

    `b1` is the decay of that average; the other arguments are as in `dan`.

    Example:
        >>> import hessavg, jax, jax.numpy as jnp, optax
        >>> loss = lambda w: jnp.sum(jnp.array([1.0, 100.0]) * w**2)
        >>> w = jnp.ones(2)
        >>> tx = hessavg.adahessian(learning_rate=0.5)
        >>> updates, state = tx.update(jax.grad(loss)(w), tx.init(w), w, value_fn=loss)
        >>> [round(float(x), 3) for x in optax.apply_updates(w, updates)]
        [0.5, 0.5]

    Reference:
        Yao et al., ADAHESSIAN: An Adaptive Second Order Optimizer for Machine Learning, 2021.
    """
    direction = scale_by_adahessian(
        b1=b1,
        averaging=averaging,
        b2=b2,
        damping=damping,
        rank=rank,
        update_every=update_every,
        warmup_steps=warmup_steps,
        probes=probes,
        probe_chunk=probe_chunk,
        key=key,
    )
    return descend(direction, learning_rate, weight_decay)


def fan(
    learning_rate: optax.ScalarOrSchedule,
    *,
    averaging: Averaging = "exponential",
    b2: float = 0.999,
    damping: float = 1e-4,
    form: Form = "floor",
    update_every: int = 1,
    warmup_steps: int = 0,
    probe_chunk: int | None = None,
    weight_decay: float = 0.0,
) -> optax.GradientTransformationExtraArgs:
    """Fully averaged Newton (FAN): `w ← w − learning_rate · H̃⁻¹g`, with a dense `H̃`.

    With `|A|` the matrix whose eigenvalues are the magnitudes of `A`'s, and `μ = damping`,

        form="floor":       H̃ = |Ĥ| + max(0, μ − λmin(|Ĥ|)) I,    Ĥ = Σᵢ γᵢ Hᵢ,
        form="absolute":    H̃ = Σᵢ γᵢ |Hᵢ| + μ I.

    For `d` parameters an update takes `d` products, `O(d³)` time and `O(d²)` memory. The other
    arguments and the reference are as in `dan`.

    Example:
        >>> import hessavg, jax, jax.numpy as jnp, optax
        >>> loss = lambda w: jnp.sum(jnp.array([1.0, 100.0]) * w**2)
        >>> w = jnp.ones(2)
        >>> tx = hessavg.fan(learning_rate=0.5)
        >>> updates, state = tx.update(jax.grad(loss)(w), tx.init(w), w, value_fn=loss)
        >>> [round(float(x), 3) for x in optax.apply_updates(w, updates)]
        [0.5, 0.5]
    """
    direction = scale_by_fan(
        averaging=averaging,
        b2=b2,
        damping=damping,
        form=form,
        update_every=update_every,
        warmup_steps=warmup_steps,
        probe_chunk=probe_chunk,
    )
    return descend(direction, learning_rate, weight_decay)


def newton(
    learning_rate: optax.ScalarOrSchedule,
    *,
    damping: float = 1e-4,
    form: Form = "floor",
    update_every: int = 1,
    warmup_steps: int = 0,
    probe_chunk: int | None = None,
    weight_decay: float = 0.0,
) -> optax.GradientTransformationExtraArgs:
    """Subsampled Newton: `fan` with the latest Hessian in place of the average.

    Example:
        >>> import hessavg, jax, jax.numpy as jnp, optax
        >>> loss = lambda w: jnp.sum(jnp.array([1.0, 100.0]) * w**2)
        >>> w = jnp.ones(2)
        >>> tx = hessavg.newton(learning_rate=0.5)
        >>> updates, state = tx.update(jax.grad(loss)(w), tx.init(w), w, value_fn=loss)
        >>> [round(float(x), 3) for x in optax.apply_updates(w, updates)]
        [0.5, 0.5]
    """
    direction = scale_by_newton(
        damping=damping,
        form=form,
        update_every=update_every,
        warmup_steps=warmup_steps,
        probe_chunk=probe_chunk,
    )
    return descend(direction, learning_rate, weight_decay)
