_target_: hessavg.sampling.rules.Sampling
batch_size: ${oc.select:problem.recipe.batch_size,${oc.select:optimizer.recipe.batch_size,32}}
hessian_batch: ${oc.select:optimizer.recipe.hessian_batch,random}
hessian_batch_size: 32  # null: the size of the gradient batch
