"""The ray-based diffraction sum that migration and modeling share."""
