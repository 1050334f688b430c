_target_: optax.lion
learning_rate: 0.003
b1: 0.9
weight_decay: 1.0e-3

# Optional: what hessavg-compare tunes. Without it, only the step size.
search:
  space:
    learning_rate: {low: 1.0e-4, high: 1.0e-1}
    b1: {low: 0.8, high: 0.99, scale: decay}
