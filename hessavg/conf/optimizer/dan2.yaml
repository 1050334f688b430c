_target_: hessavg.dan2
learning_rate: ${oc.select:problem.recipe.learning_rate.dan2,0.01}
averaging: exponential
b2: ${oc.select:problem.recipe.b2,0.999}
damping: ${oc.select:problem.recipe.damping.dan2,1.0e-4}
rank: ${oc.select:problem.recipe.rank,1}
update_every: 1
warmup_steps: null  # the first epoch
probes: fresh
probe_chunk: null
weight_decay: 0.0
