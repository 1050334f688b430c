_target_: optax.contrib.sophia
learning_rate: 0.003
update_interval: 10

# Sophia takes the loss as obj_fn, and computes one Hessian product every update_interval steps.
harness:
  extra_args: [obj_fn]
  hessian_products: 1
  hessian_every: ${..update_interval}
