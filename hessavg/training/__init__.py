"""One step, one loop, and what surrounds them: devices, checkpoints, cost, tracking."""
