"""Histories that cannot be read as they stand."""

import pandas as pd
import pytest

import warrantyglm as wg


@pytest.mark.parametrize(
    ("ages", "message"),
    [
        (pd.to_timedelta([1, 5], unit="D"), "holds dates or durations"),
        (pd.to_datetime(["2024-01-01", "2024-02-01"]), "holds dates or durations"),
        (pd.array([1, None], "Int64"), "is not an age"),
        ([7, 5], "unit A has a claim after its last observed age"),
    ],
    ids=["durations", "dates", "missing", "late"],
)
def test_ages_that_are_refused(ages, message):
    with pytest.raises(wg.DataError, match=message):
        wg.from_histories(pd.DataFrame({"unit": "A", "age": ages, "event": [True, False]}))
