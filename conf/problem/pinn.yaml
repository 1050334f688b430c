_target_: hessavg.problems.pinn.PhysicsInformed
equation: poisson  # or burgers
hidden: null  # [16, 16] for poisson, [20, 20, 20] for burgers
points: 2048
viscosity: null  # of burgers: 0.1/π

recipe:
  epochs: 2000
  eval_every: 100
  precision: float64
