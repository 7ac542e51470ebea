"""Compilation, vector types and threads."""
