"""The age-and-usage fit against a plain version that calls quad for each follow-up time.

The fleet is simulated from Table 3 of Lawless, Crowder & Lee. Run: python benchmarks/speed_usage.py
"""

import math
import warnings
from unittest import mock

import numpy as np
import pandas as pd
from coverage_usage import TABLE_3
from scipy import integrate, optimize, special, stats
from timing import best_time, verdict

import warrantyglm as wg
from warrantyglm.usage.likelihood import Likelihood

CARS, AS_OF, LIMIT, YEAR = 44_890, pd.Timestamp("2022-12-31"), 36.0, 365.25
COVER = wg.Warranty(days=1096, usage=LIMIT)


def plain_likelihood(sales, claims):
    """Eq. 11 as a function of Table 3's parameters: numpy for the claims, quad for the rest."""
    stop = (((AS_OF - sales["sale_date"]).dt.days + 1).clip(upper=1096) / YEAR).to_numpy()
    car = claims["unit_id"].to_numpy() - 1
    t = (
        (claims["claim_date"] - sales["sale_date"].to_numpy()[car]).dt.days.to_numpy() + 0.5
    ) / YEAR
    by_car = pd.Series(claims["usage"].to_numpy() / t).groupby(car)
    z, n, z_of_claim = (
        x.to_numpy() for x in (by_car.last(), by_car.size(), by_car.transform("last"))
    )
    own_stop = np.minimum(stop[np.unique(car)], LIMIT / z)
    stops, counts = np.unique(np.delete(stop, car), return_counts=True)

    def log_likelihood(params, tolerance=1.49e-8):
        scale, growth, beta, phi, mu, sigma = map(float, params)
        omega, speed = 1 / phi, (z_of_claim / 12) ** beta
        mean = np.expm1(growth * own_stop * (z / 12) ** beta) / (scale * growth)
        total = np.sum(np.log(speed / scale) + growth * speed * t)
        total += np.sum(special.gammaln(n + omega) - special.gammaln(omega) + omega * np.log(omega))
        total += np.sum(
            stats.lognorm.logpdf(z, sigma, 0, np.exp(mu)) - (n + omega) * np.log(omega + mean)
        )

        def claimed(rate, tau):
            x = min(tau, LIMIT / rate) * (rate / 12) ** beta
            chance = 1 - (1 + phi * math.expm1(min(growth * x, 500)) / (scale * growth)) ** -omega
            score = (math.log(rate) - mu) / sigma
            return chance * math.exp(-(score**2) / 2) / (rate * sigma * math.sqrt(2 * math.pi))

        for tau, count in zip(stops.tolist(), counts, strict=True):
            pieces = (0, LIMIT / tau), (LIMIT / tau, np.inf)
            parts = (integrate.quad(claimed, *p, (tau,), 0, tolerance, tolerance) for p in pieces)
            total += count * math.log1p(-sum(part[0] for part in parts))
        return total

    return log_likelihood, len(stops)


def fit(data):
    return wg.usage.UsageModel(data, baseline="exponential", reference_rate=12).fit()


def plain_evaluations(result):
    """How many values scipy's BFGS asks for, with no derivatives, from the same start.

    It is run on our well-scaled parameters, which favours the plain version.
    """
    likelihood = result._estimate.objective.likelihood
    with np.errstate(all="ignore"):
        search = optimize.minimize(lambda x: -likelihood(x)[0] / 1000, likelihood.start(0.5))
    return search.nfev, result.log_likelihood + 1000 * search.fun


def main():
    warnings.simplefilter("ignore", wg.WarrantyWarning)
    fleet = TABLE_3.simulate(CARS, COVER, seed=1)
    sales = fleet.sales.drop(columns="true_rate")
    age = fleet.claims["claim_date"] - sales["sale_date"].to_numpy()[fleet.claims["unit_id"] - 1]
    # The plain version has no rule for readings taken in the first days, so there are none.
    claims = fleet.claims[(fleet.claims["claim_date"] <= AS_OF) & (age.dt.days >= 3)]
    data = wg.load(sales, claims, as_of=AS_OF, warranty=COVER)
    seconds, result = best_time(lambda: fit(data), 5)
    plain, distinct = plain_likelihood(sales, claims.sort_values("usage"))
    # It is timed at quad's default tolerance, but needs a finer one to be right to six places.
    once, value = best_time(lambda: plain(result.params))[0], plain(result.params, 1e-13)
    with mock.patch.object(
        Likelihood, "__call__", autospec=True, side_effect=Likelihood.__call__
    ) as f:
        fit(data)
    searched, short = plain_evaluations(result)
    size = len(result.params)
    needed = searched + 2 * size**2 + 1  # and a Hessian by central differences
    print(f"{CARS:,} cars, {len(claims):,} claims, {distinct} distinct follow-up times")
    print(f"ours: {seconds:.3f} s for the audit and the fit ({f.call_count} values with gradients)")
    print(f"plain: {once:.3f} s a value; {needed} values, ending {short:.1g} below the maximum")
    verdict("difference in log-likelihood", abs(value - result.log_likelihood), at_most=1e-6)
    verdict("plain time over ours", once * needed / seconds, at_least=100)
    print(f"with profile limits and the verdict: {best_time(lambda: repr(fit(data)))[0]:.3f} s")

    free = sales[~sales["unit_id"].isin(claims["unit_id"])]
    more = pd.concat([sales, *[free] * 9], ignore_index=True)
    more["unit_id"] = np.arange(1, len(more) + 1)
    larger = wg.load(more, claims, as_of=AS_OF, warranty=COVER)
    ratio = best_time(lambda: fit(larger), 5)[0] / seconds
    verdict("time with ten times the claim-free cars", ratio, at_most=2)


if __name__ == "__main__":
    main()
