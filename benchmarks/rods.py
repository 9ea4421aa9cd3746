"""Planes and volumes of straight fibres whose orientation is known, drawn from the distance to each line."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

KINDS = "parallel", "crossed", "planar", "spread", "random"


@dataclass(frozen=True)
class Rods:
    image: np.ndarray
    tensor: np.ndarray
    """The mean of t tᵀ over the length that lies inside the image."""
    families: list[tuple[np.ndarray, float]]
    """Each family's unit vector and share of the length. Only parallel and crossed fibres have families."""


def draw(
    kind: str,
    shape: tuple[int, ...],
    width: float,
    seed: int = 0,
    *,
    fill: float = 0.1,
    solid: bool = False,
    contrast: float = 1.0,
    second: float = 1.0,
    noise: float = 0.1,
    z_step: int = 1,
    blur: tuple[float, ...] | None = None,
) -> Rods:
    """Fibres `width` pixels wide at half maximum, which take the share `fill` of the space.

    `solid` ones are cylinders that hide each other, as in CT. Others have a Gaussian profile and add up, as light does.
    The `second` of two families has this part of the first's contrast. `blur` is σ along each axis, in pixels, and
    `noise` is relative to the blurred fibres.
    """
    rng, dims = np.random.default_rng(seed), len(shape)
    steps = np.array([z_step, 1, 1][-dims:])
    extent = np.array(shape) * steps
    rim = np.ceil(3 * np.array(blur or (0,) * dims) / steps).astype(int) * steps
    canvas = np.zeros(extent + 2 * rim, np.float32)
    section = width if dims == 2 else np.pi * width**2 / 4
    axes, part = _two_axes(rng, dims), rng.uniform(0.25, 0.5)
    directions, lengths, members = [], [], []
    while sum(lengths) * section < fill * extent.prod():
        member = int(kind == "crossed" and rng.random() < part)
        t = axes[member] if kind in ("parallel", "crossed") else rng.normal(size=dims)
        t = t * {"planar": (0, 1, 1), "spread": (0.25, 0.5, 1)}.get(kind, (1, 1, 1))[-dims:]
        t /= np.linalg.norm(t)
        aside = rng.normal(size=dims)
        aside -= aside @ t * t
        radius = np.linalg.norm(canvas.shape) / 2 * rng.random() ** (1 / (dims - 1))
        point = extent / 2 + radius * aside / np.linalg.norm(aside)
        _add_rod(canvas, point + rim, t, width, second if member else 1.0, solid)
        with np.errstate(divide="ignore"):
            ends = np.sort([(-0.5 - point) / t, (extent - 0.5 - point) / t], axis=0)
        directions.append(t)
        lengths.append(max(ends[1].min() - ends[0].max(), 0))
        members.append(member)
    if blur:
        canvas = ndimage.gaussian_filter(canvas, blur)
        canvas /= np.quantile(canvas, 1 - fill / 4)
    canvas = canvas[tuple(slice(first, first + side) for first, side in zip(rim, extent, strict=True))]
    if dims == 3:
        canvas = canvas.reshape(shape[0], z_step, *shape[1:]).mean(axis=1)
    shares, t = np.array(lengths) / sum(lengths), np.array(directions)
    count = {"parallel": 1, "crossed": 2}.get(kind, 0)
    families = [(axes[member], float(shares[np.equal(members, member)].sum())) for member in range(count)]
    image = 5000 + 1000 * (contrast * canvas + noise * rng.standard_normal(shape, np.float32))
    return Rods(image, (t.T * shares) @ t, families)


def _two_axes(rng: np.random.Generator, dims: int) -> list[np.ndarray]:
    """Unit vectors that lie 40° to 90° apart."""
    first, across = np.linalg.qr(rng.normal(size=(dims, 2)))[0].T
    angle = np.radians(rng.uniform(40, 90))
    return [first, np.cos(angle) * first + np.sin(angle) * across]


def _add_rod(canvas: np.ndarray, point: np.ndarray, t: np.ndarray, width: float, level: float, solid: bool) -> None:
    """Only a patch around the line is visited, in each slice across the axis that it follows most."""
    main = int(np.abs(t).argmax())
    reach = int(((width / 2 + 1) if solid else 1.4 * width) / abs(t[main])) + 1
    patch = np.indices((2 * reach + 1,) * (len(t) - 1)).reshape(len(t) - 1, -1).T - reach
    centres = np.rint(point + ((np.arange(canvas.shape[main]) - point[main]) / t[main])[:, None] * t).astype(int)
    centres = centres[((centres > -reach) & (centres < np.add(canvas.shape, reach))).all(axis=1)]
    places = (centres[:, None] + np.insert(patch, main, 0, axis=1)).reshape(-1, len(t))
    places = places[((places >= 0) & (places < canvas.shape)).all(axis=1)]
    offsets = places - point
    distance = np.sqrt(np.maximum(np.einsum("ij,ij->i", offsets, offsets) - (offsets @ t) ** 2, 0))
    at = tuple(places.T)
    if solid:
        canvas[at] = np.maximum(canvas[at], level * np.clip(width / 2 + 0.5 - distance, 0, 1))
    else:
        canvas[at] += level * 0.5 ** ((2 * distance / width) ** 2)
