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
        text = np.frombuffer(ids.buffers()[2], np.uint8)[: offsets[-1]]
        first = text.take(starts, mode="clip")
        odd |= ~(_between(first, "AZ") | _between(first, "19"))
        plain = _between(text, "AZ") | _between(text, "/9") | (text == ord("-"))
        plain |= text == ord("_")
        if not plain[offsets[0] :].all():
            places = offsets[0] + np.flatnonzero(~plain[offsets[0] :])
            odd[np.searchsorted(offsets, places, "right") - 1] = True
        if lengths.min() <= max(map(len, _WORDS)):
            odd |= to_numpy(pc.is_in(ids, pa.array(_WORDS, ids.type)))
    return odd & to_numpy(ids.is_valid()) if ids.null_count else odd


def _between(codes: np.ndarray, ends: str) -> BoolArray:
    low, high = ends.encode()
    return codes - np.uint8(low) <= high - low  # what is below `low` wraps round
