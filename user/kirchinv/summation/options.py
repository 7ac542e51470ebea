"""The first release's name for kirchinv.problem.options, which programs written against it still import."""

from kirchinv.problem.options import Options

__all__ = ["Options"]
