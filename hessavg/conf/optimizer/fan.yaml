_target_: hessavg.fan
learning_rate: ${oc.select:problem.recipe.learning_rate.fan,0.01}
averaging: exponential
b2: ${oc.select:problem.recipe.b2,0.999}
damping: ${oc.select:problem.recipe.damping.fan,1.0e-4}
form: floor
update_every: 1
warmup_steps: null  # the first epoch
probe_chunk: null
weight_decay: 0.0
