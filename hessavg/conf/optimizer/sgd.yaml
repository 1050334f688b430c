_target_: optax.sgd
learning_rate: ${oc.select:problem.recipe.learning_rate.sgd,0.01}
momentum: null
