"""With Debian's Prometheus."""

import json
import math
import re
import socket
import subprocess
import time
import urllib.parse
import urllib.request
from contextlib import ExitStack, suppress
from pathlib import Path

import yaml

from linkadapt.v1 import link_adaptation_pb2 as pb
from serving import NACK, Stream, feedback_for, raw_request, serving

DEPLOY = Path(__file__).parents[2] / "deploy"
FOLDER = DEPLOY / "prometheus"
RULES = yaml.safe_load((FOLDER / "alerts.yml").read_text())["groups"][0]["rules"]


def test_the_configuration_loads_and_every_alert_passes_its_test():
    for command in (["check", "config", "prometheus.yml"], ["test", "rules", "alerts_test.yml"]):
        subprocess.run(["promtool", *command], cwd=FOLDER, check=True)
    tested = re.findall(r"alertname: (\w+)", (FOLDER / "alerts_test.yml").read_text())
    assert set(tested) == {rule["alert"] for rule in RULES}


def start_prometheus(stack, folder, target):
    config = yaml.safe_load((FOLDER / "prometheus.yml").read_text())
    config["global"]["scrape_interval"], config["rule_files"] = (
        "500ms",
        [str(FOLDER / "alerts.yml")],
    )
    config["scrape_configs"][0]["static_configs"][0]["targets"] = [target]
    (folder / "config.yml").write_text(yaml.safe_dump(config))
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    flags = [
        f"--config.file={folder}/config.yml",
        f"--storage.tsdb.path={folder}",
        f"--web.listen-address={address}",
    ]
    stack.callback(stack.enter_context(subprocess.Popen(["prometheus", *flags])).terminate)
    return address


def has_values(address, query):
    with suppress(OSError):
        reply = json.load(
            urllib.request.urlopen(
                f"http://{address}/api/v1/query?query={urllib.parse.quote(query)}"
            )
        )
        values = [float(one["value"][1]) for one in reply["data"]["result"]]
        return any(map(math.isfinite, values))
    return False


def test_every_query_of_the_dashboard_and_the_alerts_finds_data_in_a_real_scrape(tmp_path):
    panels = json.loads((DEPLOY / "grafana/dashboard.json").read_text())["panels"]
    queries = [t["expr"].replace("$__rate_interval", "1m") for p in panels for t in p["targets"]]
    # An alert gives no value until it fires, so each series that it reads is asked for.
    queries += [
        one
        for rule in RULES
        for one in re.findall(r"\b(?:linkadapt_\w+|up)(?:\{.*?\})?", rule["expr"])
    ]
    queries.remove('linkadapt_calls_total{code="INTERNAL"}')  # only a fault makes that one
    assert len(queries) > 40
    with ExitStack() as stack:
        server, stub = stack.enter_context(serving())
        address = start_prometheus(stack, tmp_path, server.metrics_address)
        stream, feedback = stack.enter_context(Stream(stub)), []
        band = pb.Allocation(num_prbs=4)
        for slot in range(200):
            released = [1, 2] * (slot % 2)  # new UEs, so that the cell learns
            mapped = pb.Feedback(ue_id=9, outcome=NACK, used_allocation=band)
            reply = stream.ask(
                feedback=[*feedback, mapped],
                released_ue_ids=released,
                groups=[raw_request()],
                follow=[pb.Follow(ues=[pb.Ue(ue_id=9)], allocation=band)],
            )
            feedback = feedback_for(reply.results[0].decision, NACK)
            time.sleep(0.25)
            if not (queries := [query for query in queries if not has_values(address, query)]):
                break
    assert queries == []
