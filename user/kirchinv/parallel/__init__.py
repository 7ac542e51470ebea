"""Compiled kernels, threads, memory, restart and clusters."""
