# For a problem that offers residuals. sampling.batch_size is the first size of its batch.
_target_: hessavg.optim.gauss_newton.GaussNewton
candidates: 4
by_residuals: true
bends: true
b2: 0.8
max_batch_size: null  # all rows, or as many as 2 GiB of the Jacobian hold

recipe:
  batch_size: 256

search:
  source: It finds its own damping and batch size, so nothing is tuned.
  note: matrix work that E.E.C. leaves out
