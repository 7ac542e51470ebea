"""Filters on traces."""
