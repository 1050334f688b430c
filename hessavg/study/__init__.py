"""Many runs: the executor, and the sweeps, reproduction and comparisons that use it."""
