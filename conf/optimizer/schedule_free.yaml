_target_: optax.contrib.schedule_free_adamw
learning_rate: ${oc.select:problem.recipe.learning_rate.schedule_free,${oc.select:problem.recipe.learning_rate.adam,0.0025}}
b1: 0.9
b2: 0.999
weight_decay: 0.0

# It averages its iterates in place of a decay, and is evaluated at that average.
harness:
  schedule: warmup
  eval_params: optax.contrib.schedule_free_eval_params

search:
  source: The ranges of adamw, with steps three times higher, since no decay follows.
  space:
    learning_rate: {low: 3.0e-4, high: 0.3}
    b1: {low: 0.8, high: 0.99, scale: decay}
    weight_decay: {low: 5.0e-3, high: 1.0}
  convex:
    space: {learning_rate: {low: 3.0e-3, high: 3.0}, weight_decay: null}
