_target_: optax.contrib.sophia
learning_rate: 0.01
