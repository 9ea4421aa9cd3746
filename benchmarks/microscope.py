"""A widefield microscope for the benchmarks. It shares no code with dtgv's optics: its PSF is the FFT of a pupil.

The specimen goes on beside the field, the PSF changes with depth, and the illumination flickers and fades.
"""

from dataclasses import dataclass

import numpy as np
import scipy.fft
from scenes import draw

PIXEL_UM, Z_STEP_UM, WAVELENGTH_UM = 0.1, 0.25, 0.52
VOXEL = {"pixel_size": f"{PIXEL_UM}um", "z_step": f"{Z_STEP_UM}um"}
_MARGIN, _GRID, _PLANES_OF_A_PSF = 24, 240, 3


@dataclass(frozen=True)
class Microscope:
    na: float = 1.3
    immersion: float = 1.515
    sample: float = 1.515
    depth_um: float = 0.0
    """The depth of the middle plane. It is negative where the planes run towards the cover slip."""
    spherical: float = 0.0
    coma: tuple[float, float] = (0.0, 0.0)
    """Waves RMS, and the angle of its flare in degrees, anticlockwise from x as the picture is shown."""
    astigmatism: tuple[float, float] = (0.0, 0.0)

    @property
    def objective(self) -> str:
        """What a user reads off the lens."""
        return f"widefield:na={self.na},wavelength={WAVELENGTH_UM}um,immersion={self.immersion}"

    @property
    def spec(self) -> str:
        lopsided = ",coma={}@{},astigmatism={}@{}".format(*self.coma, *self.astigmatism)
        return f"{self.objective},sample={self.sample},depth={self.depth_um}um,spherical={self.spherical}{lopsided}"

    def depths(self, planes: int) -> np.ndarray:
        """To first order, the focus moves by the stage's step times the ratio of the indices."""
        step = np.copysign(Z_STEP_UM * self.sample / self.immersion, self.depth_um)
        return abs(self.depth_um) + step * (np.arange(planes) - planes // 2)

    def waves(self, depth: float) -> float:
        """RMS without piston and defocus."""
        lateral = self._pupil()[0]
        path, piston_and_defocus = (
            self._path(lateral, depth),
            np.stack([lateral**0, np.sqrt(self.immersion**2 - lateral**2)], 1),
        )
        return float(np.std(path - piston_and_defocus @ np.linalg.lstsq(piston_and_defocus, path)[0]) / WAVELENGTH_UM)

    def psf(self, depth: float, defocus: np.ndarray) -> np.ndarray:
        """For these planes from the brightest one, with its centre in the corner. Each plane sums to 1."""
        lateral, azimuth, inside = self._pupil()
        outer, inner = (np.sqrt(1 - (lateral / index) ** 2) for index in (self.immersion, self.sample))
        s, p = (
            outer / (a * outer + b * inner) for a, b in ((self.immersion, self.sample), (self.sample, self.immersion))
        )
        cos, sin, tilt = np.cos(azimuth), np.sin(azimuth), p * lateral / self.sample
        # The two polarisations that each of three dipoles sends into the pupil. Two of the six are equal.
        mixed = 2**0.5 * (p * inner - s) * sin * cos
        parts = np.array(
            [p * inner * cos**2 + s * sin**2, p * inner * sin**2 + s * cos**2, mixed, tilt * cos, tilt * sin]
        )
        k, axial = 2 * np.pi / WAVELENGTH_UM, self.immersion * outer
        parts = parts / np.sqrt(outer) * np.exp(1j * k * self._path(lateral, depth))
        foci = depth * self.immersion / self.sample + np.linspace(-4, 4, 161)
        focus = foci[np.abs(np.exp(-1j * k * foci[:, None] * axial) @ parts[0]).argmax()]
        parts = parts * np.exp(2j * np.pi * self._lopsided_waves(lateral / min(self.na, self.sample), azimuth))
        planes, field = [], np.zeros((len(parts), _GRID, _GRID), np.complex64)
        for stage in focus + np.copysign(Z_STEP_UM, self.depth_um) * defocus:
            field[:, inside] = parts * np.exp(-1j * k * stage * axial)
            planes.append(np.sum(np.abs(scipy.fft.ifft2(field)) ** 2, axis=0))
        return np.array(planes) / np.sum(planes[0])

    def image(self, scene: np.ndarray) -> np.ndarray:
        planes, spectrum = len(scene), scipy.fft.rfft2(scene.astype(np.float32), (_GRID, _GRID))
        blurred, depths, known = np.zeros_like(spectrum), self.depths(planes), {}
        for source in range(planes):
            middle = min(source // _PLANES_OF_A_PSF * _PLANES_OF_A_PSF + 1, planes - 1)
            depth = depths[middle] * (self.sample != self.immersion)
            if depth not in known:
                known = {depth: scipy.fft.rfft2(self.psf(depth, np.arange(1 - planes, planes)))}
            blurred += spectrum[source] * known[depth][planes - 1 - source :][:planes]
        blurred *= np.sinc(np.fft.fftfreq(_GRID))[:, None] * np.sinc(np.fft.rfftfreq(_GRID))
        return scipy.fft.irfft2(blurred)[:, : scene.shape[1], : scene.shape[2]].clip(0)

    def expose(self, kind: str, shape: tuple[int, ...], photons: float, seed: int) -> tuple[np.ndarray, np.ndarray]:
        """The counts and the truth, whose scale is arbitrary. A kind may be "sparse fibres" or "dense fibres"."""
        drawn = shape[0], shape[1] + 2 * _MARGIN, shape[2] + 2 * _MARGIN
        scene = draw(kind.split()[-1], drawn, seed, Z_STEP_UM / PIXEL_UM)
        if kind.startswith("sparse") or kind == "spots":
            scene = np.maximum(scene - np.quantile(scene, 0.9), 0)
            scene += 0.1 * scene.mean()
        elif kind.startswith("dense"):
            scene += 2 * scene.mean()
        random, view = np.random.default_rng(seed), np.s_[:, _MARGIN:-_MARGIN, _MARGIN:-_MARGIN]
        illumination = (1 + 0.005 * random.normal(size=shape[0])) * np.linspace(1, 0.96, shape[0])
        light = self.image(scene)[view] * illumination[:, None, None]
        return random.poisson(light * photons / light.mean()).clip(0, 2**16 - 1).astype(np.uint16), scene[view]

    def _pupil(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        fy, fx = np.meshgrid(*[np.fft.fftfreq(_GRID, PIXEL_UM) * WAVELENGTH_UM] * 2, indexing="ij")
        inside = np.hypot(fy, fx) < min(self.na, self.sample)
        return np.hypot(fy, fx)[inside], np.arctan2(fy, fx)[inside], inside

    def _lopsided_waves(self, radius: np.ndarray, azimuth: np.ndarray) -> np.ndarray:
        """A ray lands against the slope of its wavefront, and the rows of a picture run downwards."""
        (coma, flare), (astigmatism, axis) = self.coma, self.astigmatism
        waves = -coma * 8**0.5 * (3 * radius**3 - 2 * radius) * np.cos(azimuth + np.radians(flare))
        way = np.copysign(1, self.depth_um)
        return waves + way * astigmatism * 6**0.5 * radius**2 * np.cos(2 * (azimuth + np.radians(axis)))

    def _path(self, lateral: np.ndarray, depth: float) -> np.ndarray:
        square = (lateral / min(self.na, self.sample)) ** 2
        fixed = self.spherical * WAVELENGTH_UM * 5**0.5 * (6 * square**2 - 6 * square + 1)
        return depth * np.sqrt(self.sample**2 - lateral**2) + fixed


def gain_db(result: np.ndarray, counts: np.ndarray, truth: np.ndarray) -> float:
    """ISNR after each image has got its best gain and offset, since a PSF with no end has no natural scale."""
    before, after = (1 - np.corrcoef(truth.ravel(), image.ravel())[0, 1] ** 2 for image in (counts, result))
    return float(10 * np.log10(before / after))
