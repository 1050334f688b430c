_target_: optax.sgd
learning_rate: ${oc.select:problem.recipe.learning_rate.nesterov,0.01}
momentum: 0.9
nesterov: true

search:
  source: >-
    The paper's steps for SGD, 0.001 to 0.1, and a decade above; momentum around the usual 0.9.
  space:
    learning_rate: {low: 1.0e-3, high: 1.0}
    momentum: {low: 0.8, high: 0.99, scale: decay}
