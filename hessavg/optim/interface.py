"""How the methods meet Optax: the loss passed to `update`, and the chain around each method."""

from collections.abc import Mapping
from typing import Any

import jax
import optax

from hessavg.optim import checks
from hessavg.optim.curvature import PyTree, ValueFn

_USAGE = "tx.update(grads, state, params, value_fn=lambda p: loss(p, hessian_batch))"


def find_value_fn(params: PyTree, extra_args: Mapping[str, Any]) -> ValueFn:
    """The loss whose Hessian is sampled, under its name in Optax's line searches or in Sophia."""
    value_fn = extra_args.get("value_fn") or extra_args.get("obj_fn")
    if params is None:
        raise ValueError(f"This optimizer needs the parameters: call {_USAGE}.")
    if not callable(value_fn):
        raise ValueError(
            f"This optimizer needs value_fn, the loss as a function of the parameters: call "
            f"{_USAGE}. Flax's TrainState.apply_gradients does not forward it."
        )
    if any(map(_is_hole, jax.tree.leaves(params, is_leaf=_is_hole))):
        try:
            jax.eval_shape(value_fn, params)
        except Exception as error:
            raise ValueError(
                "optax.masked and optax.partition leave holes in the parameters, on which value_fn "
                "failed. Fill them: with hole = lambda p: isinstance(p, optax.MaskedNode), pass "
                "value_fn=lambda part: loss(jax.tree.map(lambda p, full: full if hole(p) else p, "
                "part, params, is_leaf=hole))."
            ) from error
    return value_fn


def _is_hole(node: Any) -> bool:
    return isinstance(node, optax.MaskedNode)


def descend(
    direction: optax.GradientTransformationExtraArgs,
    learning_rate: optax.ScalarOrSchedule,
    weight_decay: float,
) -> optax.GradientTransformationExtraArgs:
    """`w ← w − learning_rate · (direction + weight_decay · w)`, as in AdamW."""
    if not callable(learning_rate):
        checks.check_nonnegative("learning_rate", learning_rate)
    checks.check_nonnegative("weight_decay", weight_decay)
    return optax.chain(
        direction,
        optax.add_decayed_weights(weight_decay),
        optax.scale_by_learning_rate(learning_rate),
    )
