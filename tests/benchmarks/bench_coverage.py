"""Run notebook 09 on the whole grid, and write its table to benchmark-results/coverage.csv.

It takes about an hour on two cores. Each ζ is a part of its own, and a part whose file is already
in the folder is not run again.
"""

import argparse
from pathlib import Path

import pandas as pd

from covpen_utils.app.catalogue import catalogue
from covpen_utils.app.runner import NotebookError, execute

OUT = Path("benchmark-results")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=300)
    replicates = parser.parse_args().replicates
    notebook, tables, missed = catalogue()["09"], [], []
    for zeta in (0.02, 0.1, 0.3, 0.5):
        part = OUT / f"coverage-{zeta}-{replicates}" / "extra_coverage.csv"
        parameters = {
            "zetas": [zeta],
            "signals": [0.0, 0.5, 1.0, 2.0],
            "hard_cases": notebook.defaults["hard_cases"] if zeta == 0.3 else [],
            "output_dir": str(part.parent),
            "replicates": replicates,
            "peer_replicates": replicates,
            "lifelines_replicates": replicates,
        }
        if not part.exists():
            try:
                execute(notebook, parameters)
            except NotebookError as error:  # the table is written before the checks run
                missed.append(str(error))
                print(error, flush=True)
        tables.append(pd.read_csv(part))
    table = pd.concat(tables)
    table.to_csv(OUT / "coverage.csv", index=False, float_format="%.4g")
    shown = ["coverage", "first", "slope", "calibration", "below 0.05", "squared error", "failed"]
    print(table.set_index(["model", "case", "zeta", "S", "method"])[shown].round(3).to_string())
    return 1 if missed else 0


if __name__ == "__main__":
    raise SystemExit(main())
