"""Kernels that solve a constrained policy problem on the device."""
