"""Answers for anisotropic and lossy rocks that owe nothing to the package."""

from dataclasses import dataclass

import numpy as np
from scipy.integrate import solve_ivp

from exact import ricker
from kirchinv import Survey


def axis_of(tilt, azimuth=0.0):
    tilt, azimuth = np.radians(tilt), np.radians(azimuth)
    return np.array([-np.sin(tilt) * np.cos(azimuth), -np.sin(tilt) * np.sin(azimuth), np.cos(tilt)])


def phase_velocity(v, epsilon, delta, sine_squared):
    """Thomsen's exact one, without shear."""
    a = 1 + 2 * epsilon * sine_squared
    return v * np.sqrt((a + np.sqrt(a**2 - 8 * (epsilon - delta) * sine_squared * (1 - sine_squared))) / 2)


@dataclass(frozen=True)
class Bed:
    """A uniform rock with a reflector through (0, 0, depth) that is normal to its axis. R = 0.2 - 0.25 sin^2(angle)."""

    v: float = 2000.0
    epsilon: float = 0.0
    delta: float = 0.0
    tilt: float = 0.0
    azimuth: float = 0.0
    q: float = np.inf
    depth: float = 800.0

    @property
    def keys(self):
        keys = {"epsilon": self.epsilon, "delta": self.delta, "tilt": self.tilt} if self.epsilon or self.delta else {}
        return (
            keys
            | ({"azimuth": self.azimuth} if self.azimuth else {})
            | ({"q": self.q, "fref": 35} if self.q < 1e9 else {})
        )

    def r(self, degrees):
        return 0.2 - 0.25 * np.sin(np.radians(degrees)) ** 2

    def direct(self, across, along):
        """Time, amplitude, sigma and angle, by stationary phase in Int exp(i omega (p x + q z)) / q over p."""

        def vertical(p):
            square = (p * self.v) ** 2
            return (
                np.sqrt((1 - (1 + 2 * self.epsilon) * square) / (1 - 2 * (self.epsilon - self.delta) * square)) / self.v
            )

        ps = np.linspace(1e-4, 0.995, 4000) / (self.v * np.sqrt(1 + 2 * self.epsilon))
        slope = np.gradient(vertical(ps), ps, edge_order=2)
        p = np.interp(across / along, -slope, ps)
        curvature, sideways = (np.interp(p, ps, own) for own in (np.gradient(slope, ps, edge_order=2), slope / ps))
        amplitude = 1 / (4 * np.pi * vertical(p) * along * np.sqrt(curvature * sideways))
        return p * across + vertical(p) * along, amplitude, -along * sideways, np.degrees(np.arctan2(p, vertical(p)))

    def reflection(self, sources, receivers):
        axis, apart = axis_of(self.tilt, self.azimuth), receivers - sources
        along = (2 * np.array([0, 0, self.depth]) - sources - receivers) @ axis
        return self.direct(np.linalg.norm(apart - np.outer(apart @ axis, axis), axis=1), along)

    def survey(self, sources, receivers, time, dim=2.5, ghosts=(0, 0)):
        """A 20 Hz Ricker wavelet. `ghosts` are the surface's coefficients for the sources and for the receivers."""
        f, spectra = np.fft.rfftfreq(2 * time.n, time.d)[1:], 0
        f, mirror = f[f < 75], np.array([1, 1, -1])
        wavelet = np.fft.rfft(ricker(time.d * np.fft.fftfreq(2 * time.n, 0.5 / time.n), 20))[1 : len(f) + 1]
        for s, first in (sources, 1), (sources * mirror, ghosts[0]):
            for r, second in (receivers, 1), (receivers * mirror, ghosts[1]):
                if first * second:
                    t, amplitude, sigma, degrees = (own[:, None] for own in self.reflection(s, r))
                    exponent = f * (t * (2j * np.log(f / 35) - np.pi) / self.q - 2j * np.pi * (t - time.o))
                    spreading = np.sqrt(sigma / (1j * f)) if dim == 2 else 1
                    spectra += first * second * self.r(degrees) * amplitude * spreading * np.exp(exponent.astype("c8"))
        traces = np.fft.irfft(np.pad(spectra * wavelet, [(0, 0), (1, 0)]), 2 * time.n)[:, : time.n]
        return Survey(traces.astype("f4"), time, sources, receivers, "m")

    def window(self, **keys):
        return {"nz": 41, "oz": self.depth - 80, "dz": 4, "nx": 1, "ox": 0} | self.keys | keys

    def gather(self, degrees):
        speed = phase_velocity(self.v, self.epsilon, self.delta, np.sin(np.radians(degrees)) ** 2)
        normal = 4 * np.arange(-20, 21) * axis_of(self.tilt)[2]
        return self.r(degrees)[:, None] * ricker((2 * np.cos(np.radians(degrees)) / speed)[:, None] * normal, 20)


def integrated_ray(rock, start, direction, depth):
    """The point, slowness, time and t* at which a ray reaches a depth. rock(x) gives v, epsilon, delta, axis and Q."""

    def frequency(x, p):
        v, epsilon, delta, axis, _ = rock(x)
        return np.sqrt(p @ p) * phase_velocity(v, epsilon, delta, 1 - (p @ axis) ** 2 / (p @ p))

    def rates(_, y):
        x, p = y[:3], y[3:6]  # derivatives by complex steps
        by_p, by_x = zip(
            *((frequency(x, p + h).imag, frequency(x + h, p).imag) for h in 1e-20j * np.eye(3)), strict=True
        )
        return [*np.multiply(by_p, 1e20), *np.multiply(by_x, -1e20), 1 / rock(x)[4]]

    def landed(_, y):
        return y[2] - depth

    landed.terminal = True
    first = [*start, *direction / frequency(start, direction), 0]
    ray = solve_ivp(rates, (0, 9), first, "DOP853", events=landed, rtol=1e-10, atol=1e-13)
    return ray.y[:3, -1], ray.y[3:6, -1], ray.t[-1], ray.y[6, -1]


def vertical_flux(rock, x, p):
    """Of a wave of unit pressure: along the axis it is the slowness, and it points along the group velocity."""
    v, epsilon, delta, axis, _ = rock(x)
    group = np.array(
        [
            (np.sqrt(q @ q) * phase_velocity(v, epsilon, delta, 1 - (q @ axis) ** 2 / (q @ q))).imag
            for q in p + 1e-20j * np.eye(3)
        ]
    )
    return group[2] * (p @ axis) / (group @ axis)


def integrated_arrival(rock, start, direction, depth):
    """The same as point, time, t*, amplitude, and the sign of the tube's section, from the rays beside it."""

    def slowness(unit):
        v, epsilon, delta, axis, _ = rock(start)
        return unit / phase_velocity(v, epsilon, delta, 1 - (unit @ axis) ** 2)

    units = [own / np.linalg.norm(own) for own in direction + 1e-5 * np.array([[0, 0, 0], [1, 0, 0], [0, 1, 0]])]
    rays, starts = [integrated_ray(rock, start, unit, depth) for unit in units], [slowness(unit) for unit in units]
    moved, turned = (np.linalg.det(np.array(own)[1:, :2] - own[0][:2]) for own in ([ray[0] for ray in rays], starts))
    (end, p, time, loss), spreading = rays[0], moved / turned
    fluxes = vertical_flux(rock, start, starts[0]) * vertical_flux(rock, end, p)
    return end, time, loss, 1 / (4 * np.pi * np.sqrt(abs(spreading * fluxes))), np.sign(spreading)
