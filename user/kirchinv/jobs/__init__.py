"""Blocks, memory, checkpoints and clusters."""
