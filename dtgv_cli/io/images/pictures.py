"""Ordinary pictures: PNG, JPEG, PNM and JPEG 2000, and BMP, GIF and WebP through imageio.

Pillow, which imageio also uses, rescales counts of unusual depth. The formats that can hold those are decoded apart.
"""

import math
import re
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from PIL import ExifTags, Image, Jpeg2KImagePlugin, JpegImagePlugin, PngImagePlugin

from dtgv_cli.io.images.chunks import DECODING_COPIES
from dtgv_cli.io.images.failures import EXPORT_AS_TIFF, LOSSY_WARNING, Unreadable, check_compression_ratio, damaged
from dtgv_cli.io.images.metadata import Look, highest_count, palette_warnings
from dtgv_cli.io.images.series import Position, Series
from dtgv_cli.io.images.subsets import account_for_planes

_PNG_GREY = 0
_PNG_PALETTE = 3
_PNG_SAMPLES = {_PNG_GREY: 1, 2: 3, _PNG_PALETTE: 1, 4: 2, 6: 4}
_UNASSOCIATED_ALPHA = 2
# A PNM header gives the kind, width, height and highest value, and allows comments between them.
_PNM_HEADER = re.compile(rb"P([2356])" + rb"(?:\s|#[^\n\r]*+)++(\d++)" * 3 + rb"\s")
_HEADER_BYTES = 2**16
_PERHAPS_LOSSY = "it is compressed as {}; if that lost detail, its noise is not Poisson"


def read_series(path: Path, resources: ExitStack) -> list[Series]:
    with path.open("rb") as file:
        header = file.read(_HEADER_BYTES)
    if pnm := _PNM_HEADER.match(header):
        return _read_pnm(path, pnm)
    if header.startswith(b"\x89PNG"):
        series = _read_png(path, header, resources)
    elif header.startswith(b"\xff\xd8"):
        series = _read_jpeg(path, resources)
    elif header.startswith((b"\xff\x4f", b"\0\0\0\x0cjP")):
        series = _read_jpeg_2000(path, header)
    else:
        series = _read_other(path, header, resources)
    return account_for_planes([series], series.plane_count)


def _series(
    path: Path, shape: tuple[int, ...], dtype: type | np.dtype, decode: Callable[[], np.ndarray], bits: int = 0
) -> Series:
    """`shape` is (height, width, samples). The pixels are decoded once, when they are first read."""
    height, width, samples = shape
    decoded = cache(decode)

    def read_at(position: Position) -> np.ndarray:
        return np.atleast_3d(decoded())[:, :, position[0] if position else 0]

    axes, dtype = "YXS" if samples > 1 else "YX", np.dtype(dtype)
    look = Look(rgb=samples >= 3, extra_samples=(_UNASSOCIATED_ALPHA,) if samples in (2, 4) else ())
    series = Series(path, shape[: len(axes)], axes, dtype, read_at, look=look, saturation=highest_count(dtype, bits))
    check_compression_ratio(height * width * samples, path.stat().st_size)
    return replace(series, decoding_bytes=DECODING_COPIES * math.prod(shape) * dtype.itemsize)


def _with_palette(series: Series, image: Image.Image) -> Series:
    colours = np.array(image.getpalette("RGB"), np.uint8).reshape(-1, 3)
    greys, is_grey = colours[:, 0], np.all(colours == colours[:, :1])
    # A full ramp of greys only displays the stored counts. In any other grey palette the entries are the counts.
    if is_grey and not (len(greys) == 256 and np.all(np.abs(np.diff(greys.astype(int))) == 1)):
        table = np.pad(greys, (0, 256 - len(greys)))
        return replace(series, read_at=lambda position: table[series.read_at(position)], saturation=255.0)
    palette = colours.T.astype(np.uint16) * 257
    warnings = palette_warnings(palette)
    if not warnings and colours[0].sum() > colours[-1].sum():
        warnings = ("its palette runs from bright to dark, and the stored values are restored, not the colours shown",)
    return replace(series, look=replace(series.look, palette=palette), warnings=series.warnings + warnings)


def _check_still_and_rgb(mode: str, frames: int) -> None:
    if mode == "CMYK" or frames > 1:
        raise Unreadable(f"is {'in CMYK' if mode == 'CMYK' else 'an animation'}; {EXPORT_AS_TIFF}")


def _read_png(path: Path, header: bytes, resources: ExitStack) -> Series:
    # Image.open would apply Pillow's own limit on size, which real mosaics exceed.
    image = resources.enter_context(PngImagePlugin.PngImageFile(path))
    _check_still_and_rgb(image.mode, getattr(image, "n_frames", 1))
    # Pillow's modes hide the stored depth, so that comes from the PNG header itself.
    bits, colour_type = header[24], header[25]

    def decode() -> np.ndarray:
        if bits == 16:
            from imagecodecs import png_decode  # Pillow cuts 16-bit colour to 8 bits.

            return png_decode(path.read_bytes())
        decoded = np.asarray(image)
        # Pillow stretches 2 and 4 bits of grey to 255.
        return decoded // (255 // (2**bits - 1)) if colour_type == _PNG_GREY and bits in (2, 4) else decoded

    shape = (image.height, image.width, _PNG_SAMPLES[colour_type])
    series = _series(path, shape, np.uint16 if bits == 16 else np.uint8, decode, bits)
    with PngImagePlugin.PngImageFile(path) as unverified:
        unverified.verify()
    return _with_palette(series, image) if colour_type == _PNG_PALETTE else series


def _read_jpeg(path: Path, resources: ExitStack) -> Series:
    image = resources.enter_context(JpegImagePlugin.JpegImageFile(path))
    _check_still_and_rgb(image.mode, 1)
    series = _series(path, (image.height, image.width, len(image.getbands())), np.uint8, lambda: np.asarray(image))
    look = replace(series.look, orientation=image.getexif().get(ExifTags.Base.Orientation, 1))
    return replace(series, look=look, warnings=(LOSSY_WARNING,))


def _read_jpeg_2000(path: Path, header: bytes) -> Series:
    from imagecodecs import jpeg2k_decode

    with Jpeg2KImagePlugin.Jpeg2KImageFile(path) as image:
        _check_still_and_rgb(image.mode, 1)
        shape = (image.height, image.width, 3 if image.mode == "P" else len(image.getbands()))
    # The code stream's SIZ marker gives the sign and depth of the first sample.
    is_signed, bits_less_one = divmod(header[header.index(b"\xff\x4f\xff\x51") + 42], 128)
    dtype = np.dtype(f"{'ui'[is_signed]}{1 if bits_less_one < 8 else 2 if bits_less_one < 16 else 4}")
    series = _series(path, shape, dtype, lambda: jpeg2k_decode(path.read_bytes()), bits_less_one + 1)
    return replace(series, warnings=(_PERHAPS_LOSSY.format("JPEG 2000"),))


def _read_pnm(path: Path, header: re.Match[bytes]) -> list[Series]:
    kind, width, height, highest = map(int, header.groups())
    shape, is_text = (height, width, 3 if kind in (3, 6) else 1), kind in (2, 3)
    stored_type, count = np.dtype(">u2" if highest > 255 else "u1"), height * width * shape[2]
    size = path.stat().st_size - header.end()
    if not 0 < highest < 2**16 or size < count * (1 if is_text else stored_type.itemsize):
        raise damaged("it has fewer pixels than its header claims")

    def decode() -> np.ndarray:
        if is_text:
            return np.fromstring(re.sub(rb"#.*", b"", path.read_bytes()[header.end() :]), int, sep=" ").reshape(shape)
        return np.fromfile(path, stored_type, count, offset=header.end()).reshape(shape)

    series = replace(_series(path, shape, stored_type.newbyteorder("="), decode), saturation=float(highest))
    # More pictures may follow the first.
    return account_for_planes([series], shape[2] * (1 if is_text else size // (count * stored_type.itemsize)))


def _read_other(path: Path, header: bytes, resources: ExitStack) -> Series:
    import imageio.v3 as iio

    try:
        # Given a name, imageio would take some names for addresses or archives.
        file = resources.enter_context(path.open("rb"))
        picture: Any = resources.enter_context(iio.imopen(file, "r", plugin="pillow"))
    except OSError as error:
        if isinstance(error.__cause__, Image.DecompressionBombError):
            limit = 2 * (Image.MAX_IMAGE_PIXELS or 0)
            raise Unreadable(f"claims more than {limit:,} pixels, the limit for its format; {EXPORT_AS_TIFF}") from None
        raise
    mode, listed = picture.metadata(index=0)["mode"], picture.properties(index=...)
    _check_still_and_rgb(mode, listed.n_images or 1)
    shape = (*listed.shape[1:3], Image.getmodebands(mode))
    dtype = np.uint8 if listed.dtype == bool else listed.dtype
    series = _series(path, shape, dtype, lambda: picture.read(index=0, mode="P" if mode == "P" else None))
    if header.startswith(b"RIFF") and header[12:16] != b"VP8L":
        return replace(series, warnings=(_PERHAPS_LOSSY.format("WebP"),))
    if mode != "P":
        return series
    # imageio's own palette leaves out repeated colours, which shifts the rest.
    with Image.open(path) as image:
        return _with_palette(series, image)
