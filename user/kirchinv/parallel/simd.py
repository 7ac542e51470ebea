from kirchinv.compute.simd import *  # noqa: F403
