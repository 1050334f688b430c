_target_: optax.sgd
learning_rate: ${oc.select:problem.recipe.learning_rate.sgd,0.01}
momentum: null

search:
  source: The paper tries steps from 1e-5 to 1; without momentum, steps reach ten times those of nesterov.
  space:
    learning_rate: {low: 1.0e-3, high: 10.0}
