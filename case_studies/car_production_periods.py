"""Six production periods of one car model: a SIMULATED look-alike of Kalbfleisch & Lawless (1993).

The paper's claims are not public. The simulation takes its fleet size, delays and claim levels, so
the figures resemble those of its sections 4 and 7 but cannot equal them.
"""

import warrantyglm as wg

data = wg.demo_fleet().load("2024-12-29").with_production_period(months=2)
table = wg.tabulate(data, "day", by="production_period")
print(f"Cars: paper 36,683, simulated {data.n_units:,.0f}")
print(f"Claims by day 547: paper 5,701, simulated {data.n_claims:,.0f}")

print("\nShare reported within r days (Table 2)")
for days, printed in {10: 0.058, 20: 0.553, 30: 0.811, 60: 0.960, 120: 0.992}.items():
    print(f"  {days:3}: paper {printed:.3f}, simulated {table.delay.cdf(days):.3f}")

rates = wg.claim_rates(table, dispersion="unit", by="production_period")
print("\nDispersion of each period (eq. 3.4)")
print("  paper:     1.86 1.67 1.87 1.59 1.65 1.30")
print("  simulated:", *(f"{value:.2f}" for value in rates.dispersion))

print("\n95% limits for claims per car in one year")
at_a_year = rates.to_frame().query("age == 364").reset_index()
for period, printed in {1: "0.15 to 0.17", 3: "0.21 to 0.25"}.items():
    lower, upper = at_a_year.loc[period - 1, ["lower", "upper"]]
    print(f"  period {period}: paper {printed}, simulated {lower:.2f} to {upper:.2f}")

test = wg.glm("claims ~ C(age) + C(production_period)", table).fit().test("C(production_period)")
print(f"\nEqual periods: paper 85.6 on 5 df, simulated {test.statistic:.1f} on {test.df} df\n")
print(wg.compare_periods(data))
