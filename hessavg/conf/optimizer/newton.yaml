_target_: hessavg.newton
learning_rate: ${oc.select:problem.recipe.learning_rate.newton,0.001}
damping: ${oc.select:problem.recipe.damping.newton,1.0e-4}
form: floor
update_every: 1
warmup_steps: null  # the first epoch
probe_chunk: null
weight_decay: 0.0
