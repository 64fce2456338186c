"""Every engine, pandas too, against a count made row by row in plain Python."""

import datetime
import random
from collections import Counter, defaultdict

import pyarrow as pa
import pytest

import warrantyglm as wg

pytestmark = pytest.mark.filterwarnings("ignore::warrantyglm.WarrantyWarning")
START, AS_OF, COVER = datetime.date(2024, 1, 1), datetime.date(2024, 6, 20), 90
PLACEHOLDERS = [datetime.date.min, datetime.date(1900, 1, 1), datetime.date.max]
IDS = {"long": lambda i: 2**63 - 1 - 7 * i, "text": lambda i: f"v{i}" if i % 2 else f"0{i}"}


def simulate(name):
    rng = random.Random(3)

    def day(first, last, blank=0.05):
        real = START + datetime.timedelta(rng.randint(first, last))
        return rng.choices([None, rng.choice(PLACEHOLDERS), real], [blank, 0.05, 1])[0]

    def unit():
        return name(rng.randrange(300)) if rng.random() > 0.03 else None

    sales = [
        {"unit_id": unit(), "sale_date": day(-30, 180), "end_date": day(60, 300, blank=1)}
        for _ in range(500)
    ]
    claims = [
        {
            "unit_id": unit(),
            "claim_id": rng.choice([None, 1, 2, 3]),
            "claim_date": day(0, 180),
            "report_date": day(100, 180, blank=1),
            "cost": rng.choice([None, -5, 1, 20, 300]),
        }
        for _ in range(2000)
    ]
    return sales, claims


def real(date):
    return None if date in PLACEHOLDERS else date


def date_fault(*dates):
    if None in dates:
        return "missing date"
    if not all(map(real, dates)):
        return "implausible date"
    return "after as_of" if dates[0] > AS_OF else None


def count_sales(sales):
    """The audit, and each unit's sale, end and reason."""
    audit, units = Counter(), {}
    for row in sorted(sales, key=lambda r: (r["sale_date"] is None, r["sale_date"] or START)):
        unit, sale, end = row["unit_id"], row["sale_date"], real(row["end_date"])
        if unit is None or unit in units:
            audit["missing id" if unit is None else "repeated id"] += 1
            continue
        reason = date_fault(sale) or ("ends before it starts" if end and end < sale else "kept")
        audit[reason] += 1
        units[unit] = sale, end, reason
    return audit, units


def line_fault(row, units):
    if row["unit_id"] not in units:
        return "unknown unit"
    date, report = row["claim_date"], real(row["report_date"])
    if fault := date_fault(date, units[row["unit_id"]][0]):
        return fault
    if report and report > AS_OF:
        return "after as_of"
    return "reported before it occurred" if report and report < date else None


def claim_fault(date, sale, end, reason):
    faults = {
        "before sale": date < sale,
        "unit excluded": reason != "kept",
        "after end date": end and date > end,
        "past cover": (date - sale).days >= COVER,
    }
    return next((fault for fault, holds in faults.items() if holds), "kept")


def count_claims(claims, units):
    """The lines and their cost by reason, and the claims and their cost by calendar age."""
    audit, costs, by_age, cost_by_age = Counter(), Counter(), Counter(), Counter()
    whole = defaultdict(list)
    for place, row in enumerate(claims):
        if fault := line_fault(row, units):
            audit[fault] += 1
            costs[fault] += row["cost"] or 0
        else:
            whole[row["unit_id"], row["claim_id"] or -place].append(row)
    for (unit, _), lines in whole.items():
        date, sale = min(line["claim_date"] for line in lines), units[unit][0]
        reason, cost = claim_fault(date, *units[unit]), sum(line["cost"] or 0 for line in lines)
        audit[reason] += len(lines)
        costs[reason] += cost
        if reason == "kept":
            age = 12 * (date.year - sale.year) + date.month - sale.month
            by_age[age] += 1
            cost_by_age[age] += cost
    return audit, costs, by_age, cost_by_age


@pytest.mark.parametrize("ids", IDS)
@pytest.mark.parametrize(
    "form", ["pandas", "parquet", "polars", pytest.param("spark", marks=pytest.mark.spark)]
)
def test_audit_and_table(put, form, ids):
    sales, claims = simulate(IDS[ids])
    inputs = [pa.Table.from_pylist(rows) for rows in (sales, claims)]
    if form != "pandas":
        inputs = [put(table, form, name)[0] for table, name in zip(inputs, "sc", strict=True)]
    data = wg.load(*inputs, as_of=AS_OF, warranty=wg.Warranty(days=COVER), undated="unsold")

    sold, units = count_sales(sales)
    lines, costs, by_age, cost_by_age = count_claims(claims, units)
    assert (len(sold), len(lines)) == (7, 10)
    audit = data.audit.to_frame().set_index(["table", "reason"]).sort_index()
    assert audit.loc["sales", "rows"].to_dict() == sold
    assert audit.loc["claims", "rows"].to_dict() == lines
    assert audit.loc["claims", "cost"].to_dict() == costs
    table = wg.tabulate(data, "month", delay=None).to_frame().groupby("age").sum()
    assert table["claims"].to_dict() == by_age
    assert table["cost"].to_dict() == cost_by_age
