"""The two passes, and the kernel that they share with the velocity scan."""
