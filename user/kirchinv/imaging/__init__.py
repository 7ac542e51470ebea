"""Angle, shot and offset inversion, least squares, stacks and AVA."""
