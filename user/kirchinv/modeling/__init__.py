"""Earth models and synthetic data."""
