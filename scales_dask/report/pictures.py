"""Pictures as data URLs."""

import base64
import io
from dataclasses import dataclass

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

_SIDE = 256
_DPI = 130  # finer than the page shows it, so that its text stays sharp
_COLOURS = np.frombuffer(bytes.fromhex("440154 3b528b 21918c 5ec962 fde725"), np.uint8)  # as the page's colour bar


@dataclass(frozen=True)
class Picture:
    caption: str
    url: str
    scale: tuple[str, str] | None = None  # the values at the ends of the colour bar


def of_figure(caption: str, figure: Figure) -> Picture:
    """As PNG, whose size does not grow with the number of exposures."""
    png = io.BytesIO()
    figure.savefig(png, format="png", dpi=_DPI)
    return Picture(caption, _url(png))


def of_image(caption: str, image: np.ndarray) -> Picture:
    """Every nth pixel, so that the picture shows the scatter from pixel to pixel as it is."""
    step = -(-max(image.shape) // _SIDE)
    sample = image[::step, ::step]
    known = sample[np.isfinite(sample)]
    low, high = np.percentile(known, (2, 98)) if known.size else (0, 0)
    levels = np.clip((sample - low) / (high - low or 1), 0, 1) * 63
    ramps = [np.interp(np.linspace(0, 4, 64), range(5), _COLOURS[channel::3]) for channel in range(3)]
    colours = [*np.column_stack(ramps).astype(int).ravel().tolist(), 128, 128, 128]
    return Picture(caption, _indexed(np.nan_to_num(levels, nan=64), colours), (f"{low:.4g}", f"{high:.4g}"))


def of_mask(caption: str, mask: np.ndarray) -> Picture:
    """Darker where more of the pixels are set, so that rows and clusters show at any size."""
    step = -(-max(mask.shape) // _SIDE)
    share = np.asarray(Image.fromarray(mask.astype(np.uint8) * 255).reduce(step)) / 255
    return Picture(caption, _indexed(np.sqrt(share) * 15, np.repeat(255 - 17 * np.arange(16), 3).tolist()))


def _indexed(levels: np.ndarray, colours: list[int]) -> str:
    picture = Image.fromarray(np.rint(levels[::-1]).astype(np.uint8))
    picture.putpalette(bytes(colours))
    png = io.BytesIO()
    picture.save(png, "PNG")
    return _url(png)


def _url(png: io.BytesIO) -> str:
    return f"data:image/png;base64,{base64.b64encode(png.getvalue()).decode()}"
