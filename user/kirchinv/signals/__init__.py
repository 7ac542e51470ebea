"""Spectra, bands, wavelets and resampling."""
