"""The choices that all ray-based methods share."""

from kirchinv.jobs.blocks import Resources
from kirchinv.parameters.declaration import group
from kirchinv.parameters.problem import Compensation, Frequencies, ImageGrid, Loss, Orientation, Rays, Speed, Tapers


@group
class Options(ImageGrid, Orientation, Rays, Speed, Tapers, Frequencies, Loss, Compensation, Resources):
    """None means: work it out from the survey, the band and the velocity."""
