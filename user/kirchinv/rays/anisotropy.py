"""P waves in a transversely isotropic rock (Alkhalifah, 2000), for scalars or for vectors of rays.

    a u + b w - c u w = 1,    a = v^2 (1 + 2 epsilon),    b = v^2,    c = 2 (epsilon - delta) v^4

where w and u are the squares of the slowness along the symmetry axis n and across it.
"""

from typing import Any, NamedTuple

from kirchinv.compute.jit import inline
from kirchinv.compute.simd import Vec, vsqrt
from kirchinv.compute.vector_math import Triple, dot, plus_times, times, triple
from kirchinv.core.axes import Array

ROCK_FIELDS = 6


class Rock(NamedTuple):
    """The coefficients of the equation above, and the unit symmetry axis n."""

    a: Any
    b: Any
    c: Any
    axis: Triple


@inline
def rock_at(array: Array, at: int) -> Rock:
    a, b, c = triple(array, at)
    return Rock(a, b, c, triple(array, at + 3))


@inline
def _terms(rock: Rock, p: Triple) -> tuple[Any, Any, Triple]:
    """u, w, and the group velocity times 1 - c u w."""
    along = dot(p, rock.axis)
    w = along * along
    u = dot(p, p) - w
    axial = along * (rock.b - rock.a - rock.c * (u - w))
    return u, w, plus_times(times(p, rock.a - rock.c * w), rock.axis, axial)


@inline
def phase_slowness(rock: Rock, direction: Triple) -> Vec:
    """|p| for vectors of unit directions."""
    cosine = dot(direction, rock.axis)
    w = cosine * cosine
    elliptic = rock.a * (1.0 - w) + rock.b * w
    return vsqrt(2.0 / (elliptic + vsqrt(elliptic * elliptic - 4.0 * rock.c * (1.0 - w) * w)))


@inline
def heading(rock: Rock, p: Triple) -> Triple:
    """dx/d(sigma): along the group velocity, and equal to p in an isotropic rock."""
    _, w, group = _terms(rock, p)
    return times(group, 1.0 / (rock.a - rock.c * w))


@inline
def energy_flux(rock: Rock, p: Triple) -> Triple:
    """W, the flux of energy of a wave of unit pressure. It too is along the group velocity, and W . n = p . n."""
    u, _, group = _terms(rock, p)
    return times(group, 1.0 / (rock.b - rock.c * u))


@inline
def heading_change(rock: Rock, p: Triple, change: Triple) -> Triple:
    """The change of the heading, at a fixed rate of sigma, that a change of p brings."""
    u, w, _ = _terms(rock, p)
    coupling = -2.0 * rock.c * dot(p, rock.axis)
    axial_change = dot(change, rock.axis)
    axial = (rock.b - rock.a - rock.c * (u - 5.0 * w)) * axial_change + coupling * dot(change, p)
    anisotropic_part = plus_times(times(p, coupling * axial_change), rock.axis, axial)
    return plus_times(change, anisotropic_part, 1.0 / (rock.a - rock.c * w))
