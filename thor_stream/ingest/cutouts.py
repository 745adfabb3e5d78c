"""Turns an alert's FITS cutout into a stamp: a small grey square, north up and east left, row by row from the top.

Its width on the sky follows the greys, in arcsec, as a little-endian float of four bytes.
"""

import struct
import zlib

import numpy as np

from thor_stream.astro.compiled import kernel

SIDE = 41  # Two stamps then share a page of the store.

_BLOCK_BYTES, _CARD_BYTES = 2880, 80
_MAX_FITS_BYTES = 2**20  # Rubin's largest hold three planes of about 100 pixels a side.
_MATRIX = [b"%s%d_%d" % (kind, i, j) for kind in (b"PC", b"CD") for i in (1, 2) for j in (1, 2)]
_KEYS = {key.ljust(8): key for key in (*b"BITPIX NAXIS1 NAXIS2 CRPIX1 CRPIX2 CDELT1 CDELT2".split(), *_MATRIX)}
_END = b"END" + b" " * 77
_PIXEL_TYPES = {8: "u1", 16: ">i2", 32: ">i4", -32: ">f4", -64: ">f8"}
_SIGMAS_PER_QUARTILE_RANGE = 0.7413
_NOISE_SAMPLE_STEP = 5
# The grey scale is linear within the noise and logarithmic beyond, so that faint and bright sources both show a shape:
# grey = 90 + 50 asinh(sigmas / 2). It is tabulated from black to white, in steps of a fifth of a grey at most.
_BLACK_SIGMAS, _WHITE_SIGMAS, _STEPS_PER_SIGMA = -6.0, 28.0, 128
_SIGMAS = np.arange(_BLACK_SIGMAS, _WHITE_SIGMAS, 1 / _STEPS_PER_SIGMA)
_GREYS = np.clip(90 + 50 * np.arcsinh(_SIGMAS / 2), 0, 255).astype(np.uint8)


def read_fits(cutout: bytes) -> tuple[np.ndarray, dict[bytes, float]]:
    """The first image of a FITS file, plain or gzipped, and its geometry. astropy's reader is far slower."""
    if cutout.startswith(b"\x1f\x8b"):
        cutout = zlib.decompressobj(zlib.MAX_WBITS | 16).decompress(cutout, _MAX_FITS_BYTES)
    end = cutout.index(_END)
    header = {
        key: float(cutout[at + 9 : at + _CARD_BYTES].partition(b"/")[0])
        for at in range(0, end, _CARD_BYTES)
        if (key := _KEYS.get(cutout[at : at + 8]))
    }
    height, width = int(header[b"NAXIS2"]), int(header[b"NAXIS1"])
    if min(height, width) < 1:
        raise ValueError("the image is empty")
    start = (end // _BLOCK_BYTES + 1) * _BLOCK_BYTES
    pixels = np.frombuffer(cutout, _PIXEL_TYPES[int(header[b"BITPIX"])], height * width, start)
    return pixels.reshape(height, width), header


def cropped(image: np.ndarray, row: int, column: int, pixel_arcsec: float) -> bytes:
    """The stamp around a pixel of an image whose first row is its northernmost, and first column its easternmost."""
    return _stamp(image, [column + 0.5, -1.0, 0.0, row + 0.5, 0.0, -1.0], pixel_arcsec)


def rotated(image: np.ndarray, header: dict[bytes, float]) -> bytes:
    """The stamp around the reference pixel of an image with a PC or CD matrix. A larger image is shrunk to fit."""
    a, b, c, d = [header.get(key, 0.0) for key in (_MATRIX[4:] if b"CD1_1" in header else _MATRIX[:4])]
    first, second = header.get(b"CDELT1", 1.0), header.get(b"CDELT2", 1.0)
    a, b, c, d = a * first, b * first, c * second, d * second
    determinant = a * d - b * c
    pixel_deg = max(1.0, max(image.shape) / SIDE) * abs(determinant) ** 0.5
    scale = pixel_deg / determinant
    column, row = header[b"CRPIX1"] - 0.5, header[b"CRPIX2"] - 0.5  # FITS puts the first pixel's centre at 1.
    return _stamp(image, [column, d * scale, -b * scale, row, -c * scale, a * scale], pixel_deg * 3600)


def _stamp(image: np.ndarray, mapping: list[float], pixel_arcsec: float) -> bytes:
    pixels, greys = np.empty(SIDE * SIDE, np.float32), np.empty(SIDE * SIDE, np.uint8)
    _resample(image.astype(np.float32), np.array(mapping), pixels)
    sample = pixels[::_NOISE_SAMPLE_STEP].copy()
    sample.sort()  # Blanks go last.
    if not _shade(pixels, sample, _GREYS, greys):
        raise ValueError("the image is blank")
    return greys.tobytes() + struct.pack("<f", SIDE * pixel_arcsec)


@kernel
def _resample(image: np.ndarray, mapping: np.ndarray, pixels: np.ndarray) -> None:
    """`mapping` has the column of the stamp's centre and its steps to the east and north, then the same of the row."""
    for down in range(SIDE):
        for across in range(SIDE):
            east, north = SIDE // 2 - across, SIDE // 2 - down
            column = mapping[0] + east * mapping[1] + north * mapping[2]
            row = mapping[3] + east * mapping[4] + north * mapping[5]
            is_inside = 0 <= row < image.shape[0] and 0 <= column < image.shape[1]
            pixels[down * SIDE + across] = image[int(row), int(column)] if is_inside else np.nan


@kernel
def _shade(pixels: np.ndarray, sample: np.ndarray, scale: np.ndarray, greys: np.ndarray) -> bool:
    """The sky and its noise come from the quartiles of a sorted sample. A blank pixel is black."""
    size = len(sample)
    while size and not sample[size - 1] < np.inf:
        size -= 1
    if not size:
        return False
    sky, sigma = sample[size // 2], (sample[3 * size // 4] - sample[size // 4]) * _SIGMAS_PER_QUARTILE_RANGE
    steps_per_count = _STEPS_PER_SIGMA / (sigma if sigma > 0 else 1.0)
    for at in range(len(pixels)):
        step = (pixels[at] - sky) * steps_per_count - _BLACK_SIGMAS * _STEPS_PER_SIGMA
        greys[at] = scale[int(min(step, len(scale) - 1.0))] if step > 0 else 0
    return True
