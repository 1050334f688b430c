_target_: hessavg.sampling.rules.Sampling
batch_size: ${oc.select:problem.recipe.batch_size,${oc.select:optimizer.recipe.batch_size,32}}
hessian_batch: ${oc.select:optimizer.recipe.hessian_batch,random}
# null: the size of the gradient batch; auto: such that products cost a fifth of the gradients
hessian_batch_size: ${oc.select:optimizer.recipe.hessian_batch_size,32}
