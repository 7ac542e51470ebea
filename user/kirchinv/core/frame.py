"""The coordinates that kernels work in."""

from dataclasses import dataclass

from kirchinv.core.axes import Array, Axis, Grid


@dataclass(frozen=True)
class Frame:
    """Lengths count dominant wavelengths from a local origin, and times count dominant periods.

    Velocities are then near 1 and float32 suffices, whether the survey is in map coordinates or in microns.
    """

    origin: tuple[float, float, float]
    length: float
    time: float

    @property
    def speed(self) -> float:
        return self.length / self.time

    def points(self, points: Array) -> Array:
        return (points - self.origin) / self.length

    def grid(self, grid: Grid) -> Grid:
        x, y, z = self.origin
        axes = (Axis(a.n, (a.o - o) / self.length, a.d / self.length) for a, o in zip(grid, (z, x, y), strict=True))
        return Grid(*axes)

    def times(self, time: Axis) -> Axis:
        return Axis(time.n, time.o / self.time, time.d / self.time)
