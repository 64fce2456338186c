"""Plain ids, which need no cleaning and match only themselves. Nearly all ids are plain."""

import re

import narwhals as nw
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from warrantyglm.data.reading.cells import MISSING, to_numpy
from warrantyglm.numerics.arrays import BoolArray

# Two different ids of this form differ in more than case, spaces or leading zeros.
_PLAIN = "[A-Z1-9][A-Z0-9_/-]*"
# The first byte and the length of each run of bytes that it has no place for. The last wraps round.
_GAPS = ((ord("."), 1), (ord(":"), 7), (ord("["), 4), (ord("`"), 256 - ord("`") + ord("-")))
_WORDS = sorted(word for word in map(str.upper, MISSING) if re.fullmatch(_PLAIN, word))


def is_odd(ids: nw.Expr) -> nw.Expr:
    """Whether an id is not plain; null for null."""
    return ~ids.str.contains(rf"^{_PLAIN}\z") | ids.is_in(_WORDS)


def are_odd(ids: pa.LargeStringArray) -> BoolArray:
    """`is_odd` from the bytes of a batch, ten times as fast as a regular expression."""
    offsets = np.frombuffer(ids.buffers()[1], np.int64)[ids.offset : ids.offset + len(ids) + 1]
    starts, lengths = offsets[:-1], np.diff(offsets)
    odd = lengths == 0
    if not odd.all():
        text = np.frombuffer(ids.buffers()[2], np.uint8)[offsets[0] : offsets[-1]]
        first = text.take(starts - offsets[0], mode="clip")
        odd |= (first < ord("1")) | (first == ord("_"))
        moved = np.empty_like(text)
        for low, width in _GAPS:
            if np.subtract(text, np.uint8(low), out=moved).min() < width:  # below `low` wraps round
                places = offsets[0] + np.flatnonzero(moved < width)
                odd[np.searchsorted(offsets, places, "right") - 1] = True
        if lengths.min() <= max(map(len, _WORDS)):
            odd |= to_numpy(pc.is_in(ids, pa.array(_WORDS, ids.type)))
    return odd & to_numpy(ids.is_valid()) if ids.null_count else odd
