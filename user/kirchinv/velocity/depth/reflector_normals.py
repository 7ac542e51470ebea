"""The normals of the reflectors in a depth image, for their illumination."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from kirchinv.core import units
from kirchinv.core.axes import Array, Field
from kirchinv.core.errors import require
from kirchinv.core.frame import Frame
from kirchinv.core.gridded import GriddedProperty
from kirchinv.core.machine import require_memory
from kirchinv.core.placement import Placement
from kirchinv.core.velocity import as_property
from kirchinv.problem.preparation import ImagingProblem
from kirchinv.velocity.depth.structure import measure_structure, typical_amplitude

_LEAST_TRACES = 3  # along an axis, for a derivative
_LEAST_OVERLAP = 0.5  # of the corners and the middle of the gathers' grid
_COPIES = 20  # of the image, in the structure tensor and its eigenvectors


@dataclass(frozen=True)
class ReflectorNormals:
    """Called with points (n, 3) of the Frame, it gives the downward unit normals (n, 3) there."""

    slopes: tuple[GriddedProperty, GriddedProperty]  # dz/dx and dz/dy, in the user's units
    frame: Frame

    @classmethod
    def of(cls, image: Field, name: str, problem: ImagingProblem) -> ReflectorNormals:
        """From a stack (z, x, [y]). Where it is blank, the reflectors are taken to be flat."""
        rank = 3 if problem.dim == 3 else 2
        require(not units.is_time(image.axis(1).unit), f"{name} is in time, and its dips are needed in depth")
        is_stack = len(image.axes) <= rank and image.axis(2).label not in ("Angle", "Offset", "Dip")
        require(is_stack, f"{name} should be a stack (z, x{', y' * (rank - 2)}), as sfkistack writes")
        require(image.axis(2).n >= _LEAST_TRACES, f"{name} needs at least {_LEAST_TRACES} traces along x to show dips")
        require(image.values.any(), f"{name} is blank")
        require_memory(_COPIES * image.values.nbytes, f"finding the dips of {name}")
        stack = as_property(image, name).in_unit(problem.survey.unit)
        if stack.placement:
            stack = stack.placed(Placement.of_keys(problem.keys) or Placement(), problem.dim == 3)
        _, x, y = problem.grid
        places = np.array([(x.o, y.o), (x.last, y.last), ((x.o + x.last) / 2, (y.o + y.last) / 2)])
        require(stack.share_inside(places) >= _LEAST_OVERLAP, f"{name} does not lie where the gathers do")

        z, x, y = stack.grid
        wavelength = problem.frame.length / 2 / z.d  # in the image, in samples
        typical = typical_amplitude(stack.values, wavelength)
        along_x, along_y = measure_structure(stack.values, (y.d, x.d, z.d), wavelength, typical).slopes
        return cls((replace(stack, values=along_x), replace(stack, values=along_y)), problem.frame)

    def __call__(self, points: Array) -> Array:
        points = points * self.frame.length + self.frame.origin
        along_x, along_y = (slope.at(points) for slope in self.slopes)
        normals = np.column_stack([-along_x, -along_y, np.ones(len(points))])
        return normals / np.linalg.norm(normals, axis=1, keepdims=True)
