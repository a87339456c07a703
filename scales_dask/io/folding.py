"""zlib's CRC-32 of a long run of bytes, several times sooner.

The CRC is the remainder by a polynomial, so adding a multiple of that changes nothing. x³⁰⁰ + x¹⁵⁵ + x¹¹⁷ + x⁸⁹ + 1 is
one, also when x stands for 32 bytes. Each such piece is thus cleared by adding it to four later ones, and zlib needs
to see only the last 300.
"""

import zlib

import numpy as np

from ..core.compiled import kernel

_AHEAD = tuple(4 * pieces for pieces in (145, 183, 211, 300))  # in words of 8 bytes
_NEAREST, _LEFT = _AHEAD[0], _AHEAD[-1]
_ONES = 0xFFFFFFFF  # zlib inverts its value before and after


def folded_crc32(content: bytes | memoryview, start: int) -> int:
    """As `zlib.crc32`, for at least 20 kB."""
    data = np.frombuffer(content, np.uint8)
    words, rest = data[: len(data) & ~7].view(np.uint64), data[len(data) & ~7 :]
    words = np.require(words, requirements="A")
    words.flags.writeable = False  # so that one kernel serves bytes and arrays
    window, left = np.zeros(16 * _LEFT, np.uint64), words[-_LEFT:].copy()
    window.view("<u8")[0] = start ^ _ONES  # which is added to the first word alone
    end = _fold(words[:-_LEFT], window)
    for ahead in _AHEAD:
        left[:ahead] ^= window[end - ahead : end]
    return zlib.crc32(rest.data, zlib.crc32(left.data, _ONES))


@kernel
def _fold(words: np.ndarray, window: np.ndarray) -> int:
    """Put each word, with all that was added to it, in a moving window, and return where the last one ends."""
    end = _LEFT
    for first in range(0, len(words), _NEAREST):
        if end + _NEAREST > len(window):
            last, end = window[end - _LEFT :], _LEFT
            for i in range(_LEFT):
                window[i] = last[i]
        new, sums = words[first : first + _NEAREST], window[end:]
        a, b = window[end - _AHEAD[0] :], window[end - _AHEAD[1] :]
        c, d = window[end - _AHEAD[2] :], window[end - _AHEAD[3] :]
        for i in range(len(new)):
            sums[i] = new[i] ^ a[i] ^ b[i] ^ c[i] ^ d[i]
        end += len(new)
    return end
