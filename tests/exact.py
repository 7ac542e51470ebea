"""Answers that owe nothing to the package: closed forms in a constant gradient, and a plane's reflection in one."""

from dataclasses import dataclass

import numpy as np

from kirchinv import Axis, Field, Survey


def ricker(t, peak):
    a = (np.pi * peak * t) ** 2
    return (1 - 2 * a) * np.exp(-a)


def misfit(found, wanted):
    return np.linalg.norm(found - wanted) / np.linalg.norm(wanted)


def points(x, y=0.0, z=0.0):
    return np.stack([np.ravel(a) for a in np.broadcast_arrays(x, y, z)], axis=1).astype(float)


def line_source(distance, velocity, time, peak):
    """The 2-D Green's function (i/4) H0(omega r/v) under a Ricker wavelet, for each distance."""
    from scipy.special import hankel2

    size = 8 * time.n
    f = np.fft.rfftfreq(size, time.d)[1:]
    wavelet = np.fft.rfft(ricker(time.d * np.fft.fftfreq(size, 1 / size), peak))[1:]
    spectra = -0.25j * hankel2(0, 2 * np.pi * f * np.asarray(distance)[..., None] / velocity) * wavelet
    return np.fft.irfft(np.insert(spectra * np.exp(2j * np.pi * f * time.o), 0, 0, axis=-1), size)[..., : time.n]


@dataclass(frozen=True)
class Gradient:
    """v = v0 + g . (x, y, z)"""

    v0: float = 2000.0
    g: tuple = (0.0, 0.0, 0.0)

    def at(self, x):
        return self.v0 + x @ self.g

    def time(self, a, b):
        g = np.linalg.norm(self.g) + 1e-12
        return 2 / g * np.arcsinh(g * np.linalg.norm(a - b, axis=-1) / (2 * np.sqrt(self.at(a) * self.at(b))))

    def sigma(self, a, b):
        g = np.linalg.norm(self.g) + 1e-12
        return self.at(a) * self.at(b) * np.sinh(g * self.time(a, b)) / g

    def amplitude(self, a, b):
        return np.sqrt(self.at(a) * self.at(b)) / (4 * np.pi * self.sigma(a, b))

    def slowness(self, a, b):
        """The gradient of the time with respect to b."""
        return np.stack([self.time(a, b + h) - self.time(a, b - h) for h in np.eye(3)], axis=-1) / 2

    def field(self, depth=1500, width=3000, areal=False, step=50):
        z, x = (
            Axis(depth // step + 3, -2 * step, step, "Depth", "m"),
            Axis(2 * width // step + 1, -width, step, "x", "m"),
        )
        y, x_values, z_values = np.meshgrid(x.values if areal else [0], x.values, z.values, indexing="ij")
        return Field(self.at(np.stack([x_values, y, z_values], axis=-1)), (z, x, x) if areal else (z, x))


@dataclass(frozen=True)
class Plane:
    """A reflector through (0, 0, depth) that deepens by `dips` degrees along x and y, with R = r0 + r2 sin^2(angle)."""

    medium: Gradient = Gradient()
    depth: float = 800.0
    dips: tuple = (0.0, 0.0)
    r0: float = 0.2
    r2: float = -0.25

    def r(self, degrees):
        return self.r0 + self.r2 * np.sin(np.radians(degrees)) ** 2

    @property
    def normal(self):
        normal = np.append(-np.tan(np.radians(self.dips)), 1)
        return normal / np.linalg.norm(normal)

    def specular(self, sources, receivers):
        """The point of least time, the Hessian of time along the plane there, and the half opening angle."""
        tangents = np.linalg.svd(self.normal[None])[2][1:]
        point = (sources + receivers) / 2
        point = point + ((np.array([0, 0, self.depth]) - point) @ self.normal)[:, None] * self.normal

        def time(u, w):
            x = point + u * tangents[0] + w * tangents[1]
            return self.medium.time(sources, x) + self.medium.time(x, receivers)

        for _ in range(7):
            middle, east, west, north, south = time(0, 0), time(1, 0), time(-1, 0), time(0, 1), time(0, -1)
            mixed = time(1, 1) - east - north + middle
            hessian = np.array([[east + west - 2 * middle, mixed], [mixed, north + south - 2 * middle]]).T
            slope = np.stack([east - west, north - south], axis=1)[..., None] / 2
            point = point - np.clip(np.linalg.solve(hessian, slope)[..., 0], -200, 200) @ tangents
        cosine = self.medium.slowness(sources, point) @ self.normal * self.medium.at(point)
        return point, hessian, np.degrees(np.arccos(np.clip(cosine, 0, 1)))

    def survey(self, sources, receivers, time, peak=20.0, dim=2.5):
        """The primary reflection: the Kirchhoff integral over the plane, by stationary phase."""
        medium, (point, hessian, degrees) = self.medium, self.specular(sources, receivers)
        size = self.r(degrees) * medium.amplitude(sources, point) * medium.amplitude(receivers, point)
        size *= 4 * np.pi * np.cos(np.radians(degrees)) / medium.at(point) / np.sqrt(np.abs(np.linalg.det(hessian)))
        arrival = medium.time(sources, point) + medium.time(point, receivers)
        traces = size.astype("f4")[:, None] * ricker(time.values.astype("f4") - arrival.astype("f4")[:, None], peak)
        if dim == 2:
            sigma = medium.sigma(sources, point) + medium.sigma(receivers, point)
            f = np.maximum(np.fft.rfftfreq(2 * time.n, time.d), 1e-9)
            spectra = np.fft.rfft(traces, 2 * time.n) * (f > 1e-9) * np.exp(-0.25j * np.pi) / np.sqrt(f)
            traces = np.fft.irfft(spectra)[:, : time.n] * np.sqrt(sigma)[:, None]
        return Survey(traces.astype("f4"), time, sources, receivers, "m")

    def window(self, **keys):
        """Image keys for one column at x = 0, whose middle sample lies on the reflector."""
        return {"nz": 41, "oz": self.depth - 80, "dz": 4, "nx": 1, "ox": 0} | keys

    def gather(self, degrees, peak=20.0):
        """What the column should hold: R times the wavelet, stretched."""
        speed = self.medium.at(np.array([0, 0, self.depth]))
        delay = 2 * np.cos(np.radians(degrees))[:, None] * 4 * np.arange(-20, 21) * self.normal[2] / speed
        return self.r(degrees)[:, None] * ricker(delay, peak)


TIME = Axis(400, 0, 0.004, "Time", "s")


def rolling(shots, offsets):
    shot, offset = np.meshgrid(shots, offsets, indexing="ij")
    return points(shot), points(shot + offset)


def shot_cube(plane, shots, offsets, time=TIME, **keys):
    """A Field (time, offset, shot) on the axes `shots` and `offsets`."""
    traces = plane.survey(*rolling(shots.values, offsets.values), time, **keys).traces
    return Field(traces.reshape(shots.n, offsets.n, -1), (time, offsets, shots))


def areal(midpoints, offsets_x, offsets_y):
    y, x, hy, hx = np.meshgrid(midpoints, midpoints, offsets_y, offsets_x, indexing="ij")
    return points(x - hx / 2, y - hy / 2), points(x + hx / 2, y + hy / 2)
