"""What Optax's own optimizers need in order to meet any problem of the harness."""

from typing import Any

import jax
import optax


def muon_dimensions(params: optax.Params) -> Any:
    """Treats a kernel of any rank as a matrix from all its other axes to its last.

    Optax's default would leave convolutions, and with them most of a ResNet, to Adam.
    """

    def dimensions(leaf: jax.Array) -> optax.contrib.MuonDimensionNumbers | None:
        last = leaf.ndim - 1
        return optax.contrib.MuonDimensionNumbers(tuple(range(last)), last) if last > 0 else None

    return jax.tree.map(dimensions, params)


def sgd(
    learning_rate: optax.ScalarOrSchedule,
    momentum: float | None = None,
    nesterov: bool = False,
    accumulator_dtype: Any = None,
    weight_decay: float | None = None,
    mask: Any = None,
) -> optax.GradientTransformation:
    """`optax.sgd`, with the decoupled weight decay that the other methods have."""
    if weight_decay is None:
        return optax.sgd(learning_rate, momentum, nesterov, accumulator_dtype)
    trace = (
        optax.identity() if momentum is None else optax.trace(momentum, nesterov, accumulator_dtype)
    )
    decay = optax.add_decayed_weights(weight_decay, mask)
    return optax.chain(trace, decay, optax.scale_by_learning_rate(learning_rate))


def sophia_probes(key: Any) -> optax.GradientTransformationExtraArgs:
    """Sophia's Hutchinson estimator with probes that follow from the run's seed."""
    is_key = isinstance(key, jax.Array)
    return optax.contrib.hutchinson_estimator_diag_hessian(
        jax.random.key_data(key) if is_key else None
    )


def matrices(params: optax.Params) -> Any:
    """A mask for weight decay that spares biases and scales."""
    return jax.tree.map(lambda leaf: leaf.ndim > 1, params)
