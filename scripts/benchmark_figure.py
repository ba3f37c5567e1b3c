"""Draw docs/benchmark.png from benchmarked runs: python scripts/benchmark_figure.py RUN..."""

import json
import sys
from pathlib import Path

from data_gen.base.files import write_file
from lilan.benchmark.present import error_against_time
from lilan.figures import png

if __name__ == "__main__":
    results = {Path(run).name: json.loads(Path(run, "benchmark.json").read_text()) for run in sys.argv[1:]}
    write_file(Path("docs/benchmark.png"), png(error_against_time(results)))
