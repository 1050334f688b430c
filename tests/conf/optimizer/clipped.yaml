_target_: optax.chain
_args_:
  - {_target_: optax.clip_by_global_norm, max_norm: 1.0}
  - {_target_: hessavg.dan, learning_rate: 0.01, rank: 2}
