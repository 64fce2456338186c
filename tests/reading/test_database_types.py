"""Columns typed as databases and Spark export them."""

import datetime
from decimal import Decimal

import pyarrow as pa
import pytest
from pyarrow import parquet

import warrantyglm as wg

pytestmark = pytest.mark.filterwarnings("ignore::warrantyglm.DataWarning")
SOLD = datetime.datetime(2024, 1, 5, 12)
CLAIMS = pa.table({"unit_id": [0, 12], "claim_date": ["2024-02-01"] * 2}).to_pandas()


def load(tmp_path, written_as=None, **columns):
    sales = {"unit_id": [0, 12, 13], "sale_date": [SOLD] * 3} | columns
    parquet.write_table(pa.table(sales), path := tmp_path / "sales.parquet", **written_as or {})
    return wg.load(path, CLAIMS, as_of="2024-06-30")


@pytest.mark.parametrize(
    "kind",
    [pa.uint8(), pa.uint32(), pa.uint64(), pa.decimal128(20, 3), pa.decimal128(38, 10)],
    ids=str,
)
def test_ids_of_any_numeric_type_match_integers(tmp_path, kind):
    ids = [Decimal(n) if pa.types.is_decimal(kind) else n for n in (0, 12, 13)]
    data = load(tmp_path, unit_id=pa.array(ids, kind))
    assert (data.n_units, data.n_claims) == (3, 2)


def test_an_end_in_the_year_9999_does_not_wrap_round(tmp_path):
    ends = [datetime.datetime(9999, 12, 31)] * 3
    assert load(tmp_path, {"use_deprecated_int96_timestamps": True}, end_date=ends).n_units == 3


@pytest.mark.parametrize(
    "day", [datetime.datetime(1, 1, 1), datetime.datetime(9999, 12, 31, 23)], ids=str
)
@pytest.mark.parametrize("zone", ["America/Chicago", "Asia/Tokyo"])
def test_a_zoned_placeholder_date_is_listed_by_the_audit(tmp_path, day, zone):
    data = load(tmp_path, sale_date=pa.array([SOLD, SOLD, day], pa.timestamp("us", zone)))
    assert data.audit.rows()["unit_id"].tolist() == [13]
