"""Axes, fields, units, models and errors."""
