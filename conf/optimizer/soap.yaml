_target_: hessavg.optim.rivals.soap
learning_rate: ${oc.select:problem.recipe.learning_rate.soap,0.003}
b1: 0.95
b2: 0.95
eps: 1.0e-8
weight_decay: 0.0
update_every: 10
mask: null  # or matrices, which spares biases and scales

search:
  source: >-
    Its paper (arXiv:2409.11321) has a step of 0.003 and both decays at 0.95 as its defaults. The
    ranges of the step and the weight decay are those of adamw.
  space:
    learning_rate: {low: 1.0e-4, high: 1.0e-1}
    b1: {low: 0.8, high: 0.996, scale: decay}
    b2: {low: 0.9, high: 0.999, scale: decay}
    weight_decay: {low: 5.0e-3, high: 1.0}
  convex:
    space: {learning_rate: {low: 1.0e-3, high: 1.0}, weight_decay: null}
  without_matrices:
    note: no matrix to turn (so it is AdamW)
