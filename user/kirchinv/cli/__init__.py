"""Keys, self-documentation, errors and progress for the programs."""
