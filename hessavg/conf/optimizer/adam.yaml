_target_: optax.adam
learning_rate: ${oc.select:problem.recipe.learning_rate.adam,0.001}
b1: 0.9
b2: 0.999
eps: 1.0e-8
