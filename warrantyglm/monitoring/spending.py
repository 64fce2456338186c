"""How the chance of a false alarm is shared out (after Wu & Meeker 2002)."""

import numpy as np

from warrantyglm.monitoring.compare import Comparison
from warrantyglm.numerics.arrays import FloatArray, divide


def shares(first: Comparison, looks: int) -> FloatArray:
    """The part of alpha spent on each window at this look, by series, row and window.

    The parts add up to at most 1 / `looks`, so by Bonferroni's inequality the chance of any false
    alarm in all the looks is at most alpha, however the tests depend on one another. They are equal
    over series, over the scans of a series and over the rows of a scan. A row spends half on all
    ages together and half on its bands of age. They depend on the claims only through totals that
    the tests hold fixed.
    """
    testable = first.testable() & (first.total[..., :1] > 0)
    bands = testable[..., 1:].sum(axis=2, keepdims=True)
    share = np.concatenate(
        [np.where(bands > 1, 0.5, bands), divide(testable[..., 1:] * (bands > 1), 2 * bands)],
        axis=2,
    )
    scans = np.zeros((len(share), 1, 1))
    for scan in (*first.grid.scans, slice(first.grid.n_rows, None)):
        rows = np.count_nonzero(bands[:, scan], axis=1, keepdims=True)
        share[:, scan] = divide(share[:, scan], rows)
        scans += rows > 0
    foreseen = first.baseline.n_series if first.baseline else 0
    return divide(share, scans * max(int(np.count_nonzero(scans)), foreseen) * looks)
