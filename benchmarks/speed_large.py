"""From Parquet files to an audited monthly table, against a hand-written DuckDB query.

    python benchmarks/speed_large.py [MILLIONS ...] [--ids vin] [--columns used] [--repeats 3]

The fleets are simulated, with a claim for every five units. Their ids are numbers in no order,
unless `--ids` asks for serial numbers or 17-character text. With `--columns unused` the claims have
eight more columns; with `used`, one of them sets the cover and another has a value excluded.

Each side runs in a process of its own, which reports its time after imports and its peak resident
memory. The files take 1.2 GB of the temporary folder for 100 million units, and are deleted
afterwards.
"""

import argparse
import json
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import duckdb
import pandas as pd
from timing import verdict

AS_OF = "2024-12-31"
SCRAMBLED = "(i * 7654321 % 1000000007)"
IDS = {
    "serial": "i",
    "number": SCRAMBLED,
    "vin": f"'1FTEW1E' || lpad({SCRAMBLED}::VARCHAR, 10, '0')",
}
SOLD = "DATE '2021-01-01' + (hash(i) % 1461)::INTEGER"
ATTRIBUTES = ", ".join(
    [
        "['Powertrain', 'Body', 'Trim'][1 + (hash(j, 4) % 3)::INTEGER] AS system",
        "if(hash(j, 5) % 10 = 0, 'Service', 'Repair') AS work",
        *(f"'N' || hash(j, {n}) % {10**n} AS note_{n}" for n in range(1, 7)),
    ]
)
COVERED = """WHERE work <> 'Service'
    AND claim_date < sale_date + to_months(if(system = 'Powertrain', 36, 24))"""


def simulate(folder: Path, units: int, ids: str, columns: str) -> None:
    """Four years of sales, and claims in each unit's first 1,000 days."""
    connection = duckdb.connect(config={"memory_limit": "1GB"})
    connection.execute("SET enable_progress_bar = false")
    connection.sql(
        f"""SELECT {IDS[ids]} AS unit_id, {SOLD} AS sale_date, ['A', 'B', 'C'][1 + i % 3] AS plant
        FROM range({units}) units(i)"""
    ).write_parquet(str(folder / "sales.parquet"))
    connection.sql(
        f"""SELECT {IDS[ids]} AS unit_id,
            {SOLD} + (hash(j, 1) % least(1000, 1461 - hash(i) % 1461))::INTEGER AS claim_date,
            (hash(j, 2) % 50000) / 100 AS cost{"" if columns == "few" else ", " + ATTRIBUTES}
        FROM (SELECT j, (hash(j, 3) % {units})::BIGINT AS i FROM range({units // 5}) claims(j))"""
    ).write_parquet(str(folder / "claims.parquet"))


def by_hand(folder: Path, columns: str) -> pd.Series:
    """The join and the two group-bys, with no validation."""
    connection = duckdb.connect(config={"temp_directory": str(folder)})
    connection.execute("SET enable_progress_bar = false")
    for name in ("sales", "claims"):
        connection.read_parquet(str(folder / f"{name}.parquet")).create_view(name)
    connection.sql("SELECT date_trunc('month', sale_date), count(*) FROM sales GROUP BY ALL").df()
    cells = connection.sql(
        f"""SELECT date_trunc('month', sale_date) AS sale,
            date_diff('month', sale_date, claim_date) AS age, count(*) AS claims, sum(cost) AS cost
        FROM claims JOIN sales USING (unit_id) {COVERED * (columns == "used")} GROUP BY ALL"""
    ).df()
    return cells.groupby("age")["claims"].sum()


def by_warrantyglm(folder: Path, columns: str) -> pd.Series:
    """`load`, the audit and `tabulate`."""
    from warrantyglm import Warranty, load, tabulate

    files = (folder / "sales.parquet", folder / "claims.parquet")
    warranty = Warranty(months=36)
    if columns == "used":
        warranty = Warranty.by("system", {"Powertrain": warranty}, default=Warranty(months=24))
    data = load(*files, as_of=AS_OF, warranty=warranty)
    data = data.exclude(work="Service") if columns == "used" else data
    data.audit.to_frame()
    return tabulate(data, period="month").to_frame().groupby("age")["claims"].sum()


def measure(side: str, folder: Path, columns: str) -> None:
    """Run one side in this process, and print what it took."""
    if side == "warrantyglm":
        import warrantyglm.io.backends.duckdb
        import warrantyglm.tables

        warnings.simplefilter("ignore", warrantyglm.DataWarning)  # the claims stop short of cover
    start, cpu = time.perf_counter(), time.process_time()
    claims = (by_hand if side == "hand" else by_warrantyglm)(folder, columns)
    result = {"seconds": time.perf_counter() - start, "cpu": time.process_time() - cpu}
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    result["gb"] = peak * (1 if sys.platform == "darwin" else 1024) / 1e9
    print(json.dumps(result | {"claims": claims[claims > 0].astype(int).tolist()}))


def run(side: str, folder: Path, columns: str, repeats: int) -> dict:
    """The fastest of several processes, with the highest peak of memory among them."""
    command = [sys.executable, __file__, "--measure", side, str(folder), "--columns", columns]
    runs = [json.loads(subprocess.check_output(command)) for _ in range(repeats)]
    return min(runs, key=lambda each: each["seconds"]) | {"gb": max(each["gb"] for each in runs)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("millions", nargs="*", type=float, default=[10], help="of units")
    parser.add_argument("--ids", choices=IDS, default="number")
    parser.add_argument("--columns", choices=("few", "unused", "used"), default="few")
    parser.add_argument("--repeats", type=int, default=3, help="the fastest counts")
    parser.add_argument("--measure", nargs=2, help=argparse.SUPPRESS)
    parser.add_argument("--simulate", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.measure:
        return measure(arguments.measure[0], Path(arguments.measure[1]), arguments.columns)
    if arguments.simulate:
        units = int(arguments.millions[0] * 1e6)
        return simulate(Path(arguments.simulate), units, arguments.ids, arguments.columns)
    results = {}
    for millions in arguments.millions:
        with tempfile.TemporaryDirectory() as folder:
            # Not in this process, whose peak of memory its children would inherit.
            options = [str(millions), "--ids", arguments.ids, "--simulate", folder]
            subprocess.check_call(
                [sys.executable, __file__, *options, "--columns", arguments.columns]
            )
            hand, ours = (
                run(s, Path(folder), arguments.columns, arguments.repeats)
                for s in ("hand", "warrantyglm")
            )
        if hand["claims"] != ours["claims"]:
            raise SystemExit("The two sides count different claims.")
        results[millions] = ours
        print(f"{millions:g} million units, {millions / 5:g} million claims, {arguments.ids} ids")
        for name, side in (("by hand", hand), ("warrantyglm", ours)):
            print(
                f"  {name}: {side['seconds']:.2f} s ({side['cpu']:.2f} CPU s), {side['gb']:.2f} GB"
            )
        if millions == 10:
            verdict("  time over hand-written", ours["seconds"] / hand["seconds"], at_most=3)
        else:
            print(f"  time over hand-written: {ours['seconds'] / hand['seconds']:.3g}")
        if millions in (10, 100):
            verdict("  peak memory, GB", ours["gb"], at_most=2 if millions == 10 else 4)
    if {10, 100} <= results.keys():
        growth = results[100]["seconds"] / results[10]["seconds"]
        verdict("time for 100 million over time for 10 million", growth, at_most=12)
    return None


if __name__ == "__main__":
    main()
