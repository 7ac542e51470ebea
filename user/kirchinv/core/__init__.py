"""Axes, units, survey geometry and velocity models."""
