"""PNG and JPEG."""

from contextlib import ExitStack
from functools import cache
from pathlib import Path

import numpy as np
from PIL import ExifTags, Image, JpegImagePlugin, PngImagePlugin

from dtgv_cli.io.images.failures import EXPORT_AS_TIFF, LOSSY_WARNING, Unreadable, check_compression_ratio
from dtgv_cli.io.images.metadata import Look, highest_count, palette_warnings
from dtgv_cli.io.images.series import Position, Series

_PNG_GREY, _PNG_PALETTE = 0, 3
_PNG_SAMPLES = {_PNG_GREY: 1, 2: 3, _PNG_PALETTE: 1, 4: 2, 6: 4}
_UNASSOCIATED_ALPHA = 2


def read_series(path: Path, resources: ExitStack) -> list[Series]:
    with path.open("rb") as file:
        header = file.read(26)
    is_png = header.startswith(b"\x89PNG")
    # Image.open would apply Pillow's own limit on size, which real mosaics exceed.
    image = resources.enter_context((PngImagePlugin.PngImageFile if is_png else JpegImagePlugin.JpegImageFile)(path))
    if image.mode == "CMYK" or getattr(image, "n_frames", 1) > 1:
        raise Unreadable(f"is {'in CMYK' if image.mode == 'CMYK' else 'an animation'}; {EXPORT_AS_TIFF}")
    # Pillow's modes hide the stored depth, so that comes from the PNG header itself.
    bits, colour_type = (header[24], header[25]) if is_png else (8, None)
    samples = len(image.getbands()) if colour_type is None else _PNG_SAMPLES[colour_type]
    dtype = np.dtype(np.uint16 if bits == 16 else np.uint8)
    check_compression_ratio(image.height * image.width * samples, path.stat().st_size)
    if is_png:
        with PngImagePlugin.PngImageFile(path) as unverified:
            unverified.verify()

    @cache
    def pixels() -> np.ndarray:
        if bits == 16:
            from imagecodecs import png_decode  # Pillow cuts 16-bit colour to 8 bits.

            return np.atleast_3d(png_decode(path.read_bytes()))
        decoded = np.atleast_3d(np.asarray(image))
        # Pillow stretches 2 and 4 bits of grey to 255.
        return decoded // (255 // (2**bits - 1)) if colour_type == _PNG_GREY and bits in (2, 4) else decoded

    def read_at(position: Position) -> np.ndarray:
        return pixels()[:, :, position[0] if position else 0]

    look = Look(
        rgb=samples >= 3,
        extra_samples=(_UNASSOCIATED_ALPHA,) if samples in (2, 4) else (),
        palette=_palette(image) if colour_type == _PNG_PALETTE else None,
        orientation=1 if is_png else image.getexif().get(ExifTags.Base.Orientation, 1),
    )
    axes = "YXS" if samples > 1 else "YX"
    shape = (image.height, image.width, samples)[: len(axes)]
    warnings = palette_warnings(look.palette) if is_png else (LOSSY_WARNING,)
    saturation = highest_count(dtype, bits)
    return [Series(path, shape, axes, dtype, read_at, look=look, warnings=warnings, saturation=saturation)]


def _palette(image: Image.Image) -> np.ndarray:
    return np.array(image.getpalette("RGB"), dtype=np.uint16).reshape(-1, 3).T * 257
