"""Example 3 of Kalbfleisch & Lawless (1991, IIQP RR-91-02): reporting delays of car claims.

The claims are not public, so this runs on the simulated demonstration fleet: 36,683 cars whose
delays follow the table printed for the same data (Kalbfleisch & Lawless 1993, Table 2). The source
shows its own results as pictures, Figures 5 and 6; each heading sums up what it says of them.
"""

import pandas as pd

import warrantyglm as wg
from warrantyglm.data.simulate import REPORTED_WITHIN
from warrantyglm.errors import quietly

fleet = wg.demo_fleet()
claims = fleet.claims
day_zero = claims["claim_date"].min()  # the source counts days from the first claim
views = {day: fleet.load(day_zero + pd.Timedelta(days=day)) for day in (91, 182, 273, 365, 456)}
with quietly():  # the earliest view warns, rightly, that long delays cannot have shown yet
    delays = {day: wg.reporting_delay(data) for day, data in views.items()}

print("SIMULATED DATA")
print(f"cars: source 36,683, ours {len(fleet.sales):,}; claims: source 5,760, ours {len(claims):,}")

print("\nF(r), printed and as estimated at each day T (source: no change over time; rough at 91)")
printed = pd.Series(REPORTED_WITHIN).loc[10:120].rename_axis("r")
estimates = {f"T={day}": delay.cdf(printed.index) for day, delay in delays.items()}
print(pd.DataFrame({"printed": printed, **estimates}).round(3).to_string())
print(f"test that the delay does not change, at T=456: p = {delays[456].stability().pvalue:.2f}")

print(
    "\nClaims made by day t, seen at T=182 (source: reported falls well short; adjusted is close)"
)
daily = delays[182].nowcast(period="day").by_period[["reported", "expected"]].cumsum()
rows = daily.loc[day_zero + pd.to_timedelta([120, 150, 160, 170, 182], "D")]
rows = rows.rename(columns={"expected": "adjusted (eq. 3)"})
rows["eventual"] = [(claims["claim_date"] <= day).sum() for day in rows.index]
print(rows.set_axis((rows.index - day_zero).days.rename("t")).round().astype(int).to_string())

print("\nClaims incurred but not reported at T=182, with 95% intervals")
now = delays[182].nowcast().total
by_age = wg.forecast(wg.claim_rates(wg.tabulate(views[182])), 1).by_part.loc["unreported"]
names = ["expected", "lower", "upper"]
both = {"from the delay alone": now[names] - now["reported"], "with sales and ages": by_age[names]}
print(pd.DataFrame(both).T.round().astype(int).to_string())
print(f"eventual: {rows['eventual'].iloc[-1] - now['reported']:.0f}")
