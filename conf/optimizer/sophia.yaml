_target_: optax.contrib.sophia
learning_rate: ${oc.select:problem.recipe.learning_rate.sophia,0.001}
b1: 0.965
b2: 0.99
gamma: 0.01
weight_decay: 1.0e-4
update_interval: 10
hessian_diagonal_fn: {_target_: hessavg.optim.rivals.sophia_probes}

# Sophia takes the loss as obj_fn, and computes one Hessian product every update_interval steps.
harness:
  extra_args: [obj_fn]
  hessian_products: 1
  hessian_every: ${..update_interval}

search:
  source: >-
    Its paper (arXiv:2305.14342) takes steps a little below AdamW's, and tunes gamma, whose default
    is 0.01. The momentum spans its default of 0.965, and the weight decay is as for AdamW.
  space:
    learning_rate: {low: 3.0e-5, high: 3.0e-2}
    b1: {low: 0.8, high: 0.99, scale: decay}
    gamma: {low: 3.0e-3, high: 3.0}
    weight_decay: {low: 5.0e-3, high: 1.0}
  convex:
    space: {learning_rate: {low: 3.0e-4, high: 0.3}, weight_decay: null}
    fixed: {optimizer.weight_decay: 0.0}
