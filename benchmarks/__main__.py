"""`python benchmarks [NAME...]`: gridbid beside its peers, as a Markdown table."""

import argparse
import compileall
import logging
import os
import tempfile
from pathlib import Path

from measures import (
    HERE,
    SHARED,
)
from suites import devices, dispatch, overheads, owners, security, units
from tuning import PACKAGES


def main():
    groups = dispatch, units, security, devices, owners, overheads
    suite = {each.__name__: each for group in groups for each in group.BENCHMARKS}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(suite)}")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--network", type=Path, help="a PyPSA folder, such as scigrid-de")
    parser.add_argument("--shared", type=Path, default=SHARED, help="the reference data")
    parser.add_argument("--prescient-week", type=Path, help="Prescient's regression case")
    options = parser.parse_args()
    if unknown := set(options.names) - set(suite):
        parser.error(f"there is no benchmark {unknown.pop()}")
    logging.getLogger("gridbid").addHandler(logging.NullHandler())
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    for package in PACKAGES:
        compileall.compile_dir(HERE.parent / package, quiet=1)
    print("| Measure | gridbid | Beside | Ratio |\n|---|---|---|---|")
    for name in options.names or suite:
        with tempfile.TemporaryDirectory() as folder:
            for row in suite[name](options, Path(folder)):
                print(f"| {' | '.join(row)} |", flush=True)


main()
