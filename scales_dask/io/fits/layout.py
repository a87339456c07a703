"""Which of a file's images hold the exposure."""

import math
import re
from collections import Counter
from collections.abc import Sequence

from ...core.errors import InputError, Notice, warn
from .headers import HDU

_ANCILLARY = re.compile(r"MASK|DQ|BPM|BAD|FLAG|QUAL|THUMB|PREVIEW|UNCERT|^ERR|VAR|SIGMA|NOISE|WEIGHT|CHI|REFOUT")
_READ = re.compile(r"(PRIMARY|SCI|RAW|DATA|IM|IMAGE|COMPRESSED_IMAGE|READ|RD|FRAME|SAMPLE|GROUP|NDR|RAMP)?[\W\d_]*")


def data_images(source: str, images: Sequence[HDU], stated_reads: object) -> list[HDU]:
    """The one image of the reads or the rates, or an image for each read, in order.

    Thumbnails, masks and errors are passed over. A stack of planes comes before a single one.
    """
    images = [hdu for hdu in images if not _ANCILLARY.search(hdu.name)] or images
    frame = max((hdu.shape[-2:] for hdu in images), key=math.prod)
    images = [hdu for hdu in images if hdu.shape[-2:] == frame]
    images = [hdu for hdu in images if hdu.bitpix != 8] or images
    if stacks := [hdu for hdu in images if math.prod(hdu.shape[:-2]) > 1]:
        if len(plain := [hdu for hdu in stacks if _READ.fullmatch(hdu.name)] or stacks) > 1:
            raise InputError(source, f"holds {len(plain)} stacks of reads", "write each ramp to a file of its own")
        return plain
    bitpix = Counter(hdu.bitpix for hdu in images).most_common(1)[0][0]
    reads = [hdu for hdu in images if hdu.bitpix == bitpix]
    if not len(reads) == stated_reads != 2:
        reads = [hdu for hdu in reads if _READ.fullmatch(hdu.name)]
    if len(reads) < 2:
        return list(images[:1])
    if not reads[0].index and len(reads) - 1 == stated_reads:
        warn(Notice(source, f"its extensions hold all {stated_reads} reads, so its primary image is left out"))
        reads = reads[1:]
    return sorted(reads, key=_number) if len(set(map(_number, reads))) == len(reads) else reads


def _number(hdu: HDU) -> tuple[int, ...]:
    """The read's number as its header gives it."""
    stated = hdu.cards.get("READNUM", hdu.cards.get("SAMPNUM", hdu.name or hdu.cards.get("EXTVER")))
    numbers = re.findall(r"\d+", str(stated)) or re.findall(r"\d+", str(hdu.cards.get("EXTVER")))
    return tuple(map(int, numbers))
