"""Run benchmark rows, each in a process of its own, and print the results as Markdown."""

import argparse
from pathlib import Path

from tqdm import tqdm

from benchmarks import harness, report
from benchmarks.rows import ROWS


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("rows", nargs="*", help=f"rows or their prefixes, from: {' '.join(ROWS)}")
    parser.add_argument("--plot", type=Path, help="where to save the picture of the why rows")
    options = parser.parse_args()
    names = []
    for wanted in options.rows or [""]:
        matches = [wanted] if wanted in ROWS else [name for name in ROWS if name.startswith(wanted)]
        if not matches:
            parser.error(f"no row starts with {wanted!r}. --help lists them.")
        names += matches
    rows = {}
    for name in tqdm(names, unit="row"):
        rows[name] = harness.worker(name)
        tqdm.write(report.details(rows[name]))
    print(report.summary(rows))
    if options.plot:
        report.plot_why(rows, options.plot)


if __name__ == "__main__":
    main()
