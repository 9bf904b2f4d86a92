"""The solver at random settings over its stated range, against simulation: see docs/theory.md.

The settings follow those of the unit tests, and the rows go to benchmark-results/solver.csv.
"""

import argparse
import sys
from pathlib import Path

import pandas as pd

import covpen_utils as cp
from covpen_utils.runtime.files import to_csv, write_files

sys.path.insert(0, str(Path(__file__).parents[1]))
from random_settings import INCONCLUSIVE, KINDS, judge


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=22, help=f"of {len(KINDS)} settings each")
    parser.add_argument("--n-jobs", type=int, default=-1)
    options = parser.parse_args()
    count = options.rounds * len(KINDS)
    rows = cp.repeat(lambda k: judge(len(KINDS) + k), count, n_jobs=options.n_jobs, batch_size=4)
    table = pd.DataFrame(rows)
    write_files("benchmark-results", {"solver.csv": to_csv(table).encode()})

    print(pd.crosstab(table["task"], table["verdict"], margins=True))
    agreed = table[table["verdict"] == "agrees"]
    print(agreed[["gap", "tolerance"]].describe(percentiles=[0.5, 0.9]).round(3))
    lax = (agreed["tolerance"] > INCONCLUSIVE).sum()
    print(f"{lax} have a tolerance above {INCONCLUSIVE:.0%}.")
    print(table[table["verdict"] != "agrees"].to_string())
    if table["verdict"].isin(["wrong", "not solved"]).any():
        sys.exit("Some settings are wrong, or not solved.")


if __name__ == "__main__":
    main()
