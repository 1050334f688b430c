_target_: hessavg.adahessian
learning_rate: ${oc.select:problem.recipe.learning_rate.adahessian,0.01}
b1: 0.9
averaging: exponential
b2: ${oc.select:problem.recipe.b2,0.999}
damping: ${oc.select:problem.recipe.damping.adahessian,1.0e-4}
rank: ${oc.select:problem.recipe.rank,1}
update_every: 1
warmup_steps: null  # the first epoch
probes: fresh
probe_chunk: null
weight_decay: 0.0
