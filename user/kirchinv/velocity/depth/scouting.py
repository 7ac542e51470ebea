"""Quick images, which show depth tomography the sea floor and how steep the beds are."""

from __future__ import annotations

import itertools
from dataclasses import replace

import numpy as np

from kirchinv.compute.threads import spans
from kirchinv.core.axes import Array, Axis
from kirchinv.core.gridded import GriddedProperty
from kirchinv.core.velocity import Velocity, as_velocity
from kirchinv.problem.preparation import ImagingProblem
from kirchinv.velocity.constraints import first_event
from kirchinv.velocity.depth.gathers import STEEPEST_DIP, GatherMaker, resampled
from kirchinv.velocity.depth.moveout import image_wavelength
from kirchinv.velocity.depth.structure import measure_structure, typical_amplitude

_NEAR_SHARE = 1 / 8  # of the traces: enough to stack, and so near that a wrong velocity hardly blurs the image
_FEWEST_OFFSETS = 6  # classes among the near ones, for the sum over offset to have cells
_FLOOR_MARGIN = 1.5  # times the deepest floor under the near offsets, for the ends of the line that they do not reach
_BELOW_FLOOR = 4  # wavelengths more, to hold the floor's whole wavelet
_DIP_PERCENTILE = 95  # of a patch's events. The rest is mostly diffractions and the smiles at the survey's ends
_PATCH = 20  # wavelengths along x and y: enough events for a percentile
_BLANK_PATCH = 0.3  # of the mean amplitude of planar events: a fainter patch lies beside the survey
_UNSEEN_DIPS = 1.5  # times the dips that are seen: a rough model images the steepest beds worst
_LEAST_DIP = 10.0  # degrees: even level beds seem to dip so much in a model that is still wrong


def near_offsets(problem: ImagingProblem) -> ImagingProblem:
    """The problem for the traces with the shortest offsets."""
    acquisition = problem.acquisition
    distances = np.linalg.norm(acquisition.offsets, axis=1)
    share = max(_NEAR_SHARE, _FEWEST_OFFSETS / (acquisition.offset_classes.max() + 1))
    half_step = acquisition.gathers.offset_steps.max() / 2  # so that no class is cut in two
    is_near = distances <= np.quantile(distances, min(share, 1)) + half_step
    return replace(
        problem,
        rows=problem.rows[is_near],
        sources=problem.sources[is_near],
        receivers=problem.receivers[is_near],
        span=problem.span[is_near],
    )


def sea_floor(problem: ImagingProblem, water: float, widest: float, dip: float = STEEPEST_DIP) -> GriddedProperty:
    """The depth of the first strong event of an image made with the velocity of water. Angles are in degrees."""
    maker = GatherMaker(problem, widest, dip)
    image = maker.image(as_velocity(water))
    samples = first_event(image, image_wavelength(image[:, :, None, None]))
    z = maker.grid.z
    return GriddedProperty(z.o + z.d * samples[..., None], maker.grid._replace(z=Axis(1)))


def down_to(problem: ImagingProblem, rough_floor: GriddedProperty) -> ImagingProblem:
    """The problem without the depths far below a sea floor that is roughly known."""
    z = problem.grid.z
    top = min(z.o, z.last)
    thickness = _FLOOR_MARGIN * (float(rough_floor.values.max()) - top) + _BELOW_FLOOR * problem.frame.length
    return replace(problem, grid=problem.grid._replace(z=resampled(z, abs(z.d), high=top + thickness)))


def steepest_beds(problem: ImagingProblem, widest: float) -> float:
    """The dip in degrees that few beds exceed. Noise has all dips, so a noisy image gives a steep one.

    The image is made in the lateral mean of the model, whose rays cost next to nothing.
    """
    maker = GatherMaker(problem, widest, STEEPEST_DIP)
    image = maker.image(_lateral_mean(problem.velocity))
    z, x, y = maker.grid
    wavelength = image_wavelength(image[:, :, None, None])
    structure = measure_structure(image, (y.d, x.d, z.d), wavelength, typical_amplitude(image, wavelength))
    dips = np.degrees(np.arctan(np.hypot(*structure.slopes)))
    weights = structure.planarity**2 * np.abs(image)
    # A steep flank matters however long the line is, so each patch has its own percentile.
    patch = _PATCH * problem.frame.length
    steepest = 0.0
    for cuts in itertools.product(spans(y.n, round(patch / y.d)), spans(x.n, round(patch / x.d))):
        if weights[cuts].mean() > _BLANK_PATCH * weights.mean():
            steepest = max(steepest, _weighted_percentile(dips[cuts].ravel(), weights[cuts].ravel(), _DIP_PERCENTILE))
    return float(np.clip(_UNSEEN_DIPS * steepest, _LEAST_DIP, STEEPEST_DIP))


def _lateral_mean(velocity: Velocity) -> Velocity:
    """Of the slowness, without anisotropy or attenuation."""
    values = 1 / (1 / velocity.values).mean(axis=(0, 1), keepdims=True)
    grid = velocity.grid._replace(x=Axis(1), y=Axis(1))
    return replace(velocity, values=values, grid=grid, anisotropy=(), attenuation=None)


def _weighted_percentile(values: Array, weights: Array, percent: float) -> float:
    order = np.argsort(values)
    weight_below = np.cumsum(weights[order], dtype=float)
    return float(values[order[np.searchsorted(weight_below, percent / 100 * weight_below[-1])]])
