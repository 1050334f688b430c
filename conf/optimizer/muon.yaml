# Matrices and convolution kernels take Muon's step; vectors take AdamW's, at the same step size.
_target_: optax.contrib.muon
learning_rate: ${oc.select:problem.recipe.learning_rate.muon,${oc.select:problem.recipe.learning_rate.adam,0.001}}
beta: 0.95
weight_decay: 0.0
consistent_rms: 0.2  # gives its steps the size of AdamW's
muon_weight_dimension_numbers: {_target_: hessavg.optim.rivals.muon_dimensions, _partial_: true}

search:
  source: The ranges of adamw, which carry over at consistent_rms 0.2, as Optax documents.
  space:
    learning_rate: {low: 1.0e-4, high: 1.0e-1}
    beta: {low: 0.8, high: 0.99, scale: decay}
    weight_decay: {low: 5.0e-3, high: 1.0}
  convex:
    space: {learning_rate: {low: 1.0e-3, high: 1.0}, weight_decay: null}
  without_matrices:
    space: {beta: null, weight_decay: null, adam_b1: {low: 0.8, high: 0.996, scale: decay}}
    note: no matrix to orthogonalize (so it is AdamW with Nesterov momentum)
