"""The first release's names for kirchinv.compute, which programs written against it still import."""
