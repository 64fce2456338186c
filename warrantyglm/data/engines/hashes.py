"""Finding the repeats among a great many hashes, in linear time and eight bytes for each."""

from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor

import numpy as np

_PILES = 256  # by the lowest byte, so that each pile fits the processor's cache


def repeated_hashes(batches: Iterable[np.ndarray]) -> np.ndarray:
    """The 64-bit hashes that stand twice in the batches."""
    with ThreadPoolExecutor(4) as pool:
        dealt = list(pool.map(_deal, batches))
        found = pool.map(_repeats, zip(*dealt, strict=True))
        return np.concatenate([np.zeros(0, np.uint64), *found])


def _deal(hashes: np.ndarray) -> list[np.ndarray]:
    pile = hashes.astype(np.uint8)
    order = np.argsort(pile, kind="stable")
    return np.split(
        hashes[order], np.searchsorted(pile[order], np.arange(1, _PILES, dtype=np.uint8))
    )


def _repeats(parts: tuple[np.ndarray, ...]) -> np.ndarray:
    """Each hash writes its place in a slot. Only those that share a slot need sorting."""
    hashes = np.concatenate(parts)
    size, places = 2 ** (len(hashes).bit_length() + 2), np.arange(len(hashes), dtype=np.int32)
    slot, holder = (hashes.view(np.int64) >> 8) & (size - 1), np.empty(size, np.int32)
    holder[slot] = places
    holders = holder[slot]
    shared = holders != places
    shared[holders[shared]] = True
    ordered = np.sort(hashes[shared])
    return np.unique(ordered[1:][ordered[1:] == ordered[:-1]])
