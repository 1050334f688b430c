_target_: hessavg.optim.rivals.sgd
learning_rate: ${oc.select:problem.recipe.learning_rate.nesterov,0.01}
momentum: 0.9
nesterov: true
weight_decay: null

search:
  source: >-
    The paper's steps for SGD, 0.001 to 0.1, and a decade above; momentum around the usual 0.9.
    The weight decay times the step spans what it does for AdamW.
  space:
    learning_rate: {low: 1.0e-3, high: 1.0}
    momentum: {low: 0.8, high: 0.99, scale: decay}
    weight_decay: {low: 1.0e-4, high: 3.0e-2}
  convex:
    space: {weight_decay: null}
