_target_: optax.lbfgs
harness:
  extra_args: [value, grad, value_fn]
