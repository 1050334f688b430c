# A SLURM array with a task for each job. A job that is pre-empted or out of time saves a
# checkpoint, requeues and resumes. For several hosts a job, raise `nodes`.
defaults:
  - submitit_slurm

name: hessavg
partition: null
nodes: 1
tasks_per_node: 1
# One GPU a task, four cores and 32 GB, unless you set one of the keys that are named after them.
gpus_per_node: ${hessavg.unless_set:${.tasks_per_node},gres,gpus_per_task,gpus}
cpus_per_task: ${hessavg.unless_set:4,cpus_per_gpu}
mem_gb: ${hessavg.unless_set:32,mem_per_cpu,mem_per_gpu,mem}
timeout_min: 240
signal_delay_s: 120
max_num_timeout: 100
array_parallelism: 32
