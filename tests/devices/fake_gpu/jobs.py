"""Runs jobs on the make-believe GPU and on the CPU in one process. It reads them as JSON, and writes results.json."""

import json
import sys
import traceback
from pathlib import Path

from devices.gpu_check import train

from lilan.console import show_progress


def outcome(overrides):
    try:
        metrics, _, devices = train(overrides)
        return {"devices": devices} | metrics
    except Exception:
        return {"failure": traceback.format_exc()}


if __name__ == "__main__":
    show_progress()
    results = {name: outcome(overrides) for name, overrides in json.load(sys.stdin).items()}
    Path("results.json").write_text(json.dumps(results))
