"""Migration and inversion methods."""
