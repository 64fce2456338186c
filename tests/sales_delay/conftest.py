import warnings

import pytest
from scipy import stats

import warrantyglm as wg

AS_OF = "2024-01-31"
DELAY = stats.lognorm(0.7, scale=60)


class Dealers:
    """A simulated fleet sold through dealers, and the files its maker might have."""

    def __init__(self, units=4000, sales_delay=DELAY, rate=0.5, **more):
        self.fleet = wg.simulate_fleet(units, sales_delay=sales_delay, rate=rate, **more)
        self.sales, self.claims = self.fleet.sales, self.fleet.claims
        self.delay, self.as_of = sales_delay, AS_OF

    def hidden(self, registered=0.0):
        """The sales, with dates only for the units that claim and a share of the rest."""
        known = self.sales["unit_id"].isin(self.claims["unit_id"])
        known |= self.sales["unit_id"] % 100 < 100 * registered
        return self.sales.assign(sale_date=self.sales["sale_date"].where(known))

    def load(self, sales=None, as_of=AS_OF, undated="unknown"):
        sales = self.hidden() if sales is None else sales
        terms = {"as_of": as_of, "warranty": self.fleet.warranty, "undated": undated}
        return wg.load(sales, self.claims, **terms)

    def totals(self, by=()):
        """Units built by month, and claims with no unit id."""
        month = self.sales["production_date"].dt.strftime("%Y-%m").rename("production_month")
        built = self.sales.groupby([month, *by]).size().rename("units").reset_index()
        return built, self.claims.merge(self.sales).drop(columns="unit_id")

    def sold(self, as_of=AS_OF):
        return int((self.sales["sale_date"] <= as_of).sum())


@pytest.fixture(scope="session")
def make_dealers():
    return Dealers


@pytest.fixture(scope="session")
def dealers():
    return Dealers(20_000, covariates={"plant": ["A", "B"]}, report_delay=stats.gamma(2, scale=5))


@pytest.fixture(scope="session")
def data(dealers):
    return dealers.load()


@pytest.fixture(scope="session")
def estimate(data):
    return wg.sales_delay.estimate_sales(data)


@pytest.fixture
def quiet():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", wg.WarrantyWarning)
        yield
