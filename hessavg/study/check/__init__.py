"""Tests this machine's devices against the CPU."""
