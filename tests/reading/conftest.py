import warnings

import pytest

import warrantyglm as wg


@pytest.fixture(autouse=True)
def _no_unexpected_warnings():
    """An ordinary file must read quietly, so any warning that a test does not expect fails it."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", wg.DataWarning, append=True)
        yield


@pytest.fixture
def save(tmp_path):
    """Write text or bytes exactly as given, and return the path."""

    def write(content, name="claims.csv"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture
def sales(save):
    text = "VIN,In-Service Date,Plant\nA,2024-01-15,Köln\nB,2024-02-20,Leeds\nC,2024-02-21,Leeds\n"
    return save(text, "sales.csv")


@pytest.fixture
def load(save, sales):
    """Load claims, written as text or bytes, beside three units sold in early 2024."""

    def read(claims, **options):
        claims = save(claims) if isinstance(claims, str | bytes) else claims
        return wg.load(sales, claims, **{"as_of": "2024-12-31", **options})

    return read


@pytest.fixture
def excluded():
    """The audit's excluded rows as {reason: rows}."""

    def count(data):
        audit = data.audit.to_frame().query("outcome == 'excluded'")
        return audit.groupby("reason")["rows"].sum().to_dict()

    return count
