"""Stations, lines, gathers, and the area that a trace stands for."""
