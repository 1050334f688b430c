# Jobs side by side on this machine: one for each GPU or, without GPUs, for each core.
defaults:
  - joblib

n_jobs: ${hessavg.slots:}
batch_size: 1
