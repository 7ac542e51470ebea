"""Dynamic ray tracing and Green's functions."""
