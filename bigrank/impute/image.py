"""Image files and their masks."""

import os
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np

from bigrank.errors import InputError, require
from bigrank.impute.filling.layers import FILLS
from bigrank.impute.filling.request import Request
from bigrank.impute.pixels import fill_pixels
from bigrank.ingest.objects import is_path, library_of
from bigrank.io import output_file

# Only formats that lose nothing can keep the observed pixels.
_LOSSLESS = {".png": "PNG", ".tif": "TIFF", ".tiff": "TIFF", ".bmp": "BMP"}
_READ = {**_LOSSLESS, ".jpg": "JPEG", ".jpeg": "JPEG", ".gif": "GIF", ".webp": "WEBP"}
_EXTRAS = ("icc_profile", "dpi", "exif")


def _suffix(path: Any) -> str:
    return os.path.splitext(os.fspath(path))[1].lower()


def is_image(source: Any) -> bool:
    return _suffix(source) in _READ if is_path(source) else "PIL" in library_of(source)


def complete_image(
    source: Any, mask: Any, request: Request, output: str | None, force: bool
) -> tuple[dict[int, Any], dict[str, Any]]:
    """The filled image as the one layer, and what was done."""
    pillow = require("PIL.Image", "image", "filling an image")
    if output is not None and _suffix(output) not in _LOSSLESS:
        raise InputError(f"cannot write the image to {output}: name a .png, .tif or .bmp file")
    # Intensities are on the scale that the eye compares them on.
    request = replace(request, transform="none", client=None)
    with ExitStack() as stack:
        file = output and stack.enter_context(output_file(output, force))
        image = _plain(_opened(source, pillow))
        pixels = np.atleast_3d(np.array(image))
        colours = pixels[..., :-1] if image.mode.endswith("A") else pixels
        gaps = _transparent(pixels, image.mode) if mask is None else _marked(mask, pillow)
        if gaps.shape != pixels.shape[:2]:
            sizes = (" x ".join(map(str, shape[::-1])) for shape in (gaps.shape, pixels.shape[:2]))
            raise InputError("the mask is {} pixels, and the image is {}".format(*sizes))
        summary = _fill(colours, gaps, request)
        result = pillow.fromarray(pixels[..., 0] if pixels.shape[2] == 1 else pixels)
        if file and output:
            extras = {key: image.info[key] for key in _EXTRAS if key in image.info}
            result.save(file, _LOSSLESS[_suffix(output)], **extras)
    (rows, cols), filled = gaps.shape, int(gaps.sum())
    done = {"rows": rows, "cols": cols, "filled": filled, "unfilled": 0, "kept": [], **summary}
    # Intensities are rounded without being asked to.
    return {FILLS: result}, {**done, "whole": []}


def _opened(source: Any, pillow: Any) -> Any:
    if not is_path(source):
        return source
    try:
        with pillow.open(source, formats=sorted({*_READ.values()})) as image:
            image.load()
    except (OSError, ValueError, SyntaxError, pillow.DecompressionBombError) as error:
        raise InputError(f"cannot read the image {os.fspath(source)}: {error}") from None
    return image


def _plain(image: Any) -> Any:
    """In a mode whose numbers are intensities, unlike those of a palette."""
    if image.mode in ("L", "LA", "RGB", "RGBA", "F") or image.mode.startswith("I"):
        return image
    return image.convert(
        "RGBA" if image.has_transparency_data else "L" if image.mode == "1" else "RGB"
    )


def _transparent(pixels: np.ndarray, mode: str) -> np.ndarray:
    """The pixels with no opacity, which this makes opaque."""
    if not mode.endswith("A") or pixels[..., -1].all():
        raise InputError("the image has no transparent pixels; mark its gaps in white with --mask")
    gaps = pixels[..., -1] == 0
    pixels[gaps, -1] = 255
    return gaps


def _marked(mask: Any, pillow: Any) -> np.ndarray:
    """Brighter than half of the brightest, so that both 1 and 255 mark, and a JPEG's noise not."""
    if is_path(mask) or is_image(mask):
        image = _opened(mask, pillow)
        mask = image.convert("L") if len(image.getbands()) > 1 or image.mode == "P" else image
    levels = np.asarray(mask, float)
    return levels > levels.max(initial=0) / 2


def _fill(colours: np.ndarray, gaps: np.ndarray, request: Request) -> dict[str, Any]:
    if gaps.all():
        raise InputError(
            "the mask hides every pixel; white marks the gaps, and black what is known"
        )
    pixels = np.where(gaps[..., None] | np.isinf(colours), np.nan, colours).astype(float)
    filled, summary = fill_pixels(pixels, request)
    if colours.dtype.kind in "iu":
        filled = filled.round().clip(np.iinfo(colours.dtype).min, np.iinfo(colours.dtype).max)
    colours[gaps] = filled[gaps]
    return summary
