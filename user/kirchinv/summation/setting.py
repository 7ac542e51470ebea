"""The first release's names for kirchinv.problem.preparation, which programs written against it still import."""

from kirchinv.problem.preparation import ImagingProblem as Setting
from kirchinv.problem.preparation import prepare

__all__ = ["Setting", "prepare"]
