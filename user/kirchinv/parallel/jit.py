from kirchinv.compute.jit import inline, kernel, routine

__all__ = ["inline", "kernel", "routine"]
