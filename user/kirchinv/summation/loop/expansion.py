"""The layouts of an arrival's paraxial expansion: at the probes of a tile, and at its centre."""

from kirchinv.compute.jit import inline
from kirchinv.compute.simd import LANES, Vec, load, store
from kirchinv.compute.vector_math import Triple
from kirchinv.core.axes import Array
from kirchinv.core.records import Record

_point = Record()  # each field is a vector of probes. Later ones are filled only if there is room for them.
TIME = _point.field()
FACTOR = _point.field()  # all of the weight that belongs to this ray alone
ANGLE = _point.field()  # of the slowness vector from the vertical, on a line
ROTATION = _point.field()  # on a line, the rate at which that vector turns as the station moves
SIGMA = _point.field()  # Int v dl along the ray
LINE_FIELDS = _point.size
AMPLITUDE = _point.field()
FLUX = _point.field()  # through the recording surface: cos(b) / v
DIRECTION = _point.field(3)  # of the slowness vector
RAY_FIELDS = _point.size
TURN_X = _point.field(3)  # in 3-D, d(slowness at the point) / d(station's x)
TURN_Y = _point.field(3)
TURN_FIELDS = _point.size
SLOPE = _point.field(2)  # of time along the surface
BEND = _point.field(3)  # its second derivatives there (xx, xy, yy), less those at the centre
SURFACE_FIELDS = _point.size
# In an anisotropic medium, these come last, and so are counted from the next vector of probes.
SLOWNESS = -5  # v |p|, with v the velocity along the axis
ALONG = -4  # W . p / |p|^2, with W the flux of energy of rays/anisotropy.py
FLOW = -3  # v W
ANISOTROPIC_FIELDS = 5

_centre = Record()  # screening gathers the groups TIMING, POINTING and MOVING, each in one read
TIMING = _centre.align()
AT_EARLIEST = _centre.field()  # in the tile
AT_LATEST = _centre.field()
AT_KMAH = _centre.field()
AT_BLUR = _centre.field()  # as arrival.BLUR
POINTING = _centre.align()
AT_DIRECTION = _centre.field(3)
AT_ANGLE = _centre.field()
MOVING = _centre.align()
AT_SLOPE = _centre.field(2)
AT_RATE = _centre.field()  # the angle that the ray turns through as the station moves; in 3-D the root of the solid one
AT_SPREAD = _centre.field()  # the most that its direction differs over the tile
_centre.align()
AT_SLOWNESS = _centre.field()  # as SLOWNESS
AT_TIME = _centre.field()
AT_STRENGTH = _centre.field()  # against the station's strongest arrival
AT_FOCUS = _centre.field()  # the wavefront's curvature, as a second derivative of time
AT_BEND = _centre.field(3)  # the second derivatives of time along the surface: xx, xy, yy
AT_LOSS = _centre.field()  # in steps of Integrand.lossy
AT_GHOST = _centre.field()  # the ghost's delay, likewise
AT_TURNING = _centre.field()  # the rate at which its slowness turns as the station moves; at least cos(b) / sigma
CENTRE = _centre.align()


@inline
def field(table: Array, at: int, number: int) -> Vec:
    """A field of the vector of probes whose fields start at `at`."""
    return load(table, at + number * LANES)


@inline
def field_triple(table: Array, at: int, number: int) -> Triple:
    return field(table, at, number), field(table, at, number + 1), field(table, at, number + 2)


@inline
def put_field(table: Array, at: int, number: int, value: Vec) -> None:
    store(table, at + number * LANES, value)


@inline
def put_field_triple(table: Array, at: int, number: int, value: Triple) -> None:
    put_field(table, at, number, value[0])
    put_field(table, at, number + 1, value[1])
    put_field(table, at, number + 2, value[2])
