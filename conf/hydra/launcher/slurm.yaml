# A SLURM array with a task for each job. A job that is pre-empted or out of time saves a
# checkpoint, requeues and resumes. For several hosts a job, raise `nodes`.
defaults:
  - submitit_slurm

name: hessavg
partition: null
nodes: 1
tasks_per_node: 1
gpus_per_node: 1
cpus_per_task: 4
mem_gb: 32
timeout_min: 240
signal_delay_s: 120
max_num_timeout: 100
array_parallelism: 32
