"""The error of R on closed-form data: a plane that dips 12 degrees in an oblique gradient, with
R = 0.2 - 0.25 sin^2."""

import sys
from pathlib import Path

import numpy as np

import kirchinv
from measure import row, table

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))
from exact import Gradient, Plane, points, rolling

PLANE = Plane(Gradient(1900, (0.1, 0, 0.4)), depth=1200, dips=(12, 0))
TIME = kirchinv.Axis(600, 0, 0.004)


def accuracy() -> None:
    velocity, column = PLANE.medium.field(depth=2000, width=5000), PLANE.window()
    degrees, offsets = np.arange(0, 37, 2.0), np.arange(0, 1801, 300.0)
    midpoint, offset = np.meshgrid(np.arange(-1500, 2201, 12.5), offsets)
    sections = points(midpoint - offset / 2), points(midpoint + offset / 2)
    place, _, specular = (a.reshape(*offset.shape, -1) for a in PLANE.specular(*sections))
    specular = np.array([np.interp(0, p[:, 0], d[:, 0]) for p, d in zip(place, specular, strict=True)])
    shots = rolling(np.arange(-2600, 2001, 25.0), np.arange(0, 2801, 25.0))
    data = {dim: [PLANE.survey(*ends, TIME, dim=dim) for ends in (shots, sections)] for dim in (2, 2.5)}
    table("Greatest error of R (%), to 36 degrees", "Job", "`dim=2`", "`dim=2.5`")
    for name, method, keys in [
        ("sfkiangle", kirchinv.angle_gathers, {"na": 19}),
        ("sfkiangle method=dip", kirchinv.angle_gathers, {"na": 19, "method": "dip"}),
        ("sfkibeam gather=angle", kirchinv.beam_gathers, {"na": 19, "gather": "angle"}),
        ("sfkimig", kirchinv.migrate, {}),
        ("sfkibeam", kirchinv.beam_gathers, {}),
        ("sfkibeam operator=fresnel", kirchinv.beam_gathers, {"operator": "fresnel"}),
    ]:
        which, wanted = (0, PLANE.r(degrees)) if "na" in keys else (1, PLANE.r(specular))
        found = (method(data[dim][which], velocity, dim=dim, **column, **keys).values[0, :, 20] for dim in data)
        row(f"`{name}`", *(f"{100 * np.abs(r / wanted - 1).max():.1f}" for r in found))
