"""No dashboard costs a run its result."""

import gzip
import http.server
import json
import os
import threading
import time
from pathlib import Path

import psutil
import pytest
from helpers import CHAIN, finish, metrics, start

from lilan.dashboards import guarded
from lilan.dashboards.tensorboard import TensorBoard


@pytest.mark.parametrize("call", ["__init__", "log", "conclude", "close"])
def test_a_dashboard_that_fails_costs_one_line(call, cli, quick, monkeypatch):
    def fail(*arguments):
        raise OSError("it broke")

    monkeypatch.setattr(TensorBoard, call, fail)
    assert cli("train", *CHAIN, *quick, "test=false", "logger=tensorboard", "run_dir=run").count("it broke") == 1
    assert metrics("run")["steps"] == 30


def test_one_that_hangs_is_left_after_the_folder_is_finished(cli, quick, monkeypatch):
    seen, released = [], threading.Event()

    def hang(*arguments):
        seen.append(Path("run/metrics.json").exists())
        released.wait(60)

    monkeypatch.setattr(guarded, "ENDING_SECONDS", 0.5)
    monkeypatch.setattr(TensorBoard, "conclude", hang)
    assert "did not answer" in cli("train", *CHAIN, *quick, "test=false", "logger=tensorboard", "run_dir=run")
    released.set()
    assert seen == [True]


class Service(http.server.BaseHTTPRequestHandler):
    """Enough of W&B to start a run. It is down once the file `server.outage` exists."""

    def do_POST(self):
        body = self.rfile.read(int(self.headers.get("Content-Length") or 0))
        body = gzip.decompress(body) if body[:2] == b"\x1f\x8b" else body
        given = (json.loads(body).get("variables") or {}) if self.path.endswith("graphql") else {}
        project = {"id": "p", "name": "lilan", "entity": {"id": "e", "name": "team"}}
        answer = {
            "viewer": {"id": "u", "entity": "team", "username": "team", "flags": "{}", "teams": {"edges": []}},
            "serverInfo": {"features": []},
            "upsertBucket": {"bucket": {"id": "b", "name": given.get("name"), "project": project}, "inserted": True},
        }
        self.send_response(503 if self.server.outage.exists() else 200)
        self.send_header("Content-Type", "application/json")
        self.end_headers()
        self.wfile.write(json.dumps({"data": answer}).encode())

    do_HEAD = do_POST

    def log_message(self, *arguments):
        pass


@pytest.mark.slow
def test_an_outage_of_wandb_leaves_a_finished_run_and_says_how_to_upload_it(quick, wandb_env):
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Service) as server:
        server.outage = Path("run/history.csv").absolute()
        threading.Thread(target=server.serve_forever, daemon=True).start()
        env = wandb_env | {"WANDB_API_KEY": "0" * 40, "WANDB_BASE_URL": f"http://127.0.0.1:{server.server_port}"}
        output = finish(start("train", *CHAIN, *quick, "test=false", "logger=wandb", "run_dir=run", env=env))
        server.shutdown()
    assert metrics("run")["steps"] == 30 and "Traceback" not in output and "logged offline" not in output
    assert list(Path(output.partition("wandb sync ")[2].splitlines()[0]).glob("*.wandb"))
    time.sleep(0.5)
    services = [one for one in psutil.process_iter(["name", "cwd"]) if one.info["name"].startswith("wandb")]
    assert os.getcwd() not in [one.info["cwd"] for one in services]
