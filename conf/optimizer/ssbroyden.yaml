_target_: hessavg.optim.rivals.ssbroyden

recipe:
  batch_size: 1073741824  # all rows

search:
  source: Its line search finds the step size, so nothing is tuned.
  note: secant pairs
