_target_: optax.adamw
learning_rate: ${oc.select:problem.recipe.learning_rate.adamw,${oc.select:problem.recipe.learning_rate.adam,0.001}}
b1: 0.9
b2: 0.999
eps: 1.0e-8
weight_decay: 1.0e-4
mask: null  # or matrices, which spares biases and scales

search:
  source: >-
    AlgoPerf's space for NAdamW (arXiv:2306.07179), with steps a decade higher and less momentum
    for short runs. A convex objective has its penalty already, so there the decay is off.
  space:
    learning_rate: {low: 1.0e-4, high: 1.0e-1}
    b1: {low: 0.8, high: 0.996, scale: decay}
    weight_decay: {low: 5.0e-3, high: 1.0}
  convex:
    space: {learning_rate: {low: 1.0e-3, high: 1.0}, weight_decay: null}
    fixed: {optimizer.weight_decay: 0.0}
