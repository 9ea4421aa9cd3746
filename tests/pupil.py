"""Widefield stacks from plane waves on a square grid of the pupil. It shares no code with dtgv."""

from dataclasses import dataclass, replace

import numpy as np
from restore_helpers import save
from scipy.optimize import brentq, minimize_scalar

PIXEL, Z_STEP = 0.1, 0.25
# The period of the sums, in pixels.
FIELD = 128


@dataclass(frozen=True)
class Widefield:
    """Lengths are in micrometres. `depth` is that of the middle plane, and negative towards the cover slip."""

    sample: float = 1.515
    depth: float = 0.0
    spherical: float = 0.0
    na: float = 1.2
    wavelength: float = 0.52
    immersion: float = 1.515
    coma: tuple = (0, 0)
    astigmatism: tuple = (0, 0)

    @property
    def objective(self):
        return f"widefield:na={self.na},wavelength={self.wavelength}um,immersion={self.immersion}"

    @property
    def spec(self):
        terms = "".join(f",{name}={waves}@{angle}" for name, (waves, angle) in self.lopsided.items() if waves)
        return f"{self.objective},sample={self.sample},depth={self.depth}um,spherical={self.spherical}{terms}"

    @property
    def lopsided(self):
        return {"coma": self.coma, "astigmatism": self.astigmatism}

    def waves(self, u, v, depth, focus):
        """For the rays n sin θ = (u, v): three components of the field, for each of two polarisations."""
        n_i, n_s, rho, phi = self.immersion, self.sample, np.hypot(u, v), np.arctan2(v, u)
        cos_i, cos_s, p = np.sqrt(1 - (rho / n_i) ** 2), np.sqrt(1 - (rho / n_s) ** 2), rho / self.na
        t_s, t_p = 2 * n_i * cos_i / (n_i * cos_i + n_s * cos_s), 2 * n_i * cos_i / (n_s * cos_i + n_i * cos_s)
        across = t_s * np.array([-np.sin(phi), np.cos(phi), 0 * phi])
        along = t_p * np.array([cos_s * np.cos(phi), cos_s * np.sin(phi), -rho / n_s])
        path = (depth * n_s * cos_s - focus * n_i * cos_i) / self.wavelength
        path = path + self.spherical * np.sqrt(5) * (6 * p**4 - 6 * p**2 + 1)
        # The signs are those of `image`, whose FFT sends a ray along the slope of its wavefront.
        path = path + self.coma[0] * np.sqrt(8) * (3 * p**3 - 2 * p) * np.cos(phi + np.radians(self.coma[1]))
        saddle = np.sqrt(6) * p**2 * np.cos(2 * (phi + np.radians(self.astigmatism[1])))
        path = path + np.copysign(self.astigmatism[0], self.depth) * saddle
        fields = np.vstack([np.cos(phi) * along - np.sin(phi) * across, np.sin(phi) * along + np.cos(phi) * across])
        return fields * np.exp(2j * np.pi * path) / np.sqrt(cos_i)

    def rays(self):
        u, v = np.meshgrid(*[np.fft.fftfreq(FIELD, PIXEL) * self.wavelength] * 2)
        inside = np.hypot(u, v) < self.na
        return u[inside], v[inside], inside

    def image(self, depth, focus):
        """Of a point at pixel (0, 0), with the light that each pixel's area takes. It sums to 1."""
        *rays, inside = self.rays()
        pupil, k = np.zeros((6, FIELD, FIELD), complex), np.fft.fftfreq(FIELD)
        pupil[:, inside] = self.waves(*rays, depth, focus)
        spectrum = np.fft.fft2(np.sum(np.abs(np.fft.fft2(pupil)) ** 2, axis=0)) * np.sinc(k) * np.sinc(k[:, None])
        return np.fft.ifft2(spectrum / spectrum[0, 0]).real

    def brightest_focus(self, depth):
        (u, v, _), round_part = self.rays(), replace(self, coma=(0, 0), astigmatism=(0, 0))

        def darkness(focus):
            return -np.sum(np.abs(round_part.waves(u[::3], v[::3], depth, focus).sum(axis=1)) ** 2)

        near = min(depth * self.immersion / self.sample + np.linspace(-1, 3, 17), key=darkness)
        return minimize_scalar(darkness, bounds=(near - 0.25, near + 0.25), options={"xatol": 1e-3}).x

    def stack_of_point(self, plane, planes):
        """The point lies at the depth that looks brightest in `plane`."""
        foci = self.brightest_focus(abs(self.depth)) + np.copysign(Z_STEP, self.depth) * (
            np.arange(planes) - planes // 2
        )
        span = abs(self.depth) + planes * Z_STEP * np.array([-1, 1])
        depth = brentq(lambda depth: self.brightest_focus(depth) - foci[plane], *span, xtol=2e-3)
        return np.array([self.image(depth, focus) for focus in foci])

    def beads(self, shape, layers, count, seed=0):
        """The light of so many points in each of these planes. The brightest voxel has 1."""
        random, light = np.random.default_rng(seed), 0
        for plane in layers:
            stack = self.stack_of_point(plane, shape[0])
            for place in random.integers(3, np.subtract(shape[1:], 3), (count, 2)):
                light = light + np.roll(stack, place, (1, 2))[:, : shape[1], : shape[2]]
        return light.clip(0) / light.max()


def save_volume(name, pixels, axes="ZYX", z_step=Z_STEP):
    metadata = {"axes": axes, "unit": "um", "spacing": z_step}
    return save(name, pixels, imagej=True, resolution=(1 / PIXEL,) * 2, metadata=metadata)
