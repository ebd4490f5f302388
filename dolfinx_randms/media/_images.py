"""Reducing an image's channels to one value, and reading PNG images through Pillow."""

import io
import struct

import numpy as np

from .._backend.types import Floats
from ._libraries import library
from ._request import Request, reals, require_size


def grey(pixels: np.ndarray, colours: int) -> Floats:
    """The grey level of each pixel, for pixels of shape (..., channels).

    A channel after the first ``colours`` is the opacity, and transparent pixels become NaN.
    """
    if (pixels[..., :colours] != pixels[..., :1]).any():
        raise ValueError(
            "it is in colour, so a pixel has no single value. Save it in grey or with a palette"
        )
    values = reals(pixels[..., 0])
    if pixels.shape[-1] > colours:
        values[pixels[..., colours] == 0] = np.nan
    return values


def read_png(raw: bytes, request: Request) -> Floats:
    """Read grey levels, or the indices into a coloured palette. Transparent pixels are NaN."""
    request.refuse_name("an image")
    width, height, depth, kind = struct.unpack(">IIBB", raw[16:26])
    require_size(width * height)
    if depth == 16 and kind != 0:  # Pillow would keep only the upper eight bits
        raise ValueError("it has several channels of 16 bits. Save it in grey, with no opacity")
    with library("PIL.Image", "pillow", "PNG", "images").open(io.BytesIO(raw)) as image:
        if getattr(image, "n_frames", 1) > 1:
            raise ValueError("it is an animation. Save the frames as a TIFF stack")
        pixels = np.atleast_3d(np.array(image))
        if image.mode == "P":
            shown = np.array(image.convert("RGBA"))
            is_grey = (shown[..., :3] == shown[..., :1]).all()
            pixels = np.dstack([shown[..., 0] if is_grey else pixels, shown[..., 3]])
        elif "transparency" in image.info:
            pixels = np.dstack([pixels, (pixels != image.info["transparency"]).any(axis=2)])
    return request.reshape_grid(grey(pixels, 3 if pixels.shape[2] > 2 else 1))
