"""Field reports on electric power steering, from Ford's filing in NHTSA investigation PE14-030.

    python case_studies/ford_power_steering.py FOLDER [REPORT.html]

FOLDER holds ford_eps_units.csv and ford_eps_field_reports.csv, which derive from the public
repository statwonk/ford-power-steering-recall. They are field reports, not paid claims.
"""

import sys
from pathlib import Path

import warrantyglm as wg

if len(sys.argv) < 2:
    sys.exit(__doc__)
folder = Path(sys.argv[1])
data = wg.load(
    folder / "ford_eps_units.csv", folder / "ford_eps_field_reports.csv", as_of="2014-11-20"
)
print(data)
print("\nReference: 1,847 reports match no unit, 7 precede the sale and 113 remain.")

row = wg.claim_rates(wg.tabulate(data, "day")).to_frame().set_index("age").loc[1095]
print("\nReports per car by day 1095")
print("  reference: 0.00162369, robust SE 0.00017367")
print(f"  ours:      {row['cumulative']:.8f}, robust SE {row['se']:.8f}\n")

fit = wg.glm("claims ~ C(age) + C(model)", wg.tabulate(data, "quarter", by="model")).fit()
print(fit.test("C(model)"))
if len(sys.argv) > 2:
    wg.report(fit, sys.argv[2], title="Ford power steering: field reports")
