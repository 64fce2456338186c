"""Draw the README's picture: python docs/picture.py"""

from pathlib import Path

import warrantyglm as wg

data = wg.demo_fleet().load("2024-12-29").with_production_period(months=2)
table = wg.tabulate(data, "week", by="production_period", clock="elapsed")
ax = wg.claim_rates(table, by="production_period").plot()
ax.set_title("Simulated cars: the third production period claims half as much again", loc="left")
ax.figure.savefig(Path(__file__).with_name("picture.png"), dpi=110)
