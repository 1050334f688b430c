# A sweep runs side by side on this machine's GPUs or cores, as far as its memory allows.
defaults:
  - joblib

n_jobs: 0  # or the number of runs at a time
