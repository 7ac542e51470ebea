"""The diffraction sum."""
