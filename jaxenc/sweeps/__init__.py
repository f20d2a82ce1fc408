"""Grids of simulated experiments, batched over devices and workers."""
