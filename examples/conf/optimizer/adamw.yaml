_target_: optax.adamw
learning_rate: 0.01
weight_decay: 1.0e-4
