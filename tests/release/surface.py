"""Prints the public surface, one fact a line. Every line of surface.txt must stay true.

PYTHONPATH=tests python tests/release/surface.py > tests/release/surface.txt    # at a release
"""

import contextlib
import dataclasses
import inspect
import io
import json
import tempfile
import urllib.request
from pathlib import Path

import typer
from prometheus_client.parser import text_string_to_metric_families

import linkadapt
from helpers import run_cli
from linkadapt.cli.main import app
from linkadapt.server.settings import Settings
from linkadapt.v1 import link_adaptation_pb2 as pb
from serving import NACK, feedback_for, raw_request, serving

EXAMPLE = Path(__file__).parents[2] / "examples" / "umi_16x4.npz"


def proto():
    for service in pb.DESCRIPTOR.services_by_name.values():
        for rpc in service.methods:
            kinds = f"{rpc.input_type.name} {rpc.output_type.name}"
            streams = f"{rpc.client_streaming},{rpc.server_streaming}"
            yield f"rpc {rpc.full_name} {kinds} streams={streams}"
    enums = list(pb.DESCRIPTOR.enum_types_by_name.values())
    for message in pb.DESCRIPTOR.message_types_by_name.values():
        enums += message.enum_types
        for field in message.fields:
            kind = getattr(field.message_type or field.enum_type, "name", field.type)
            form = f"repeated={field.is_repeated} presence={field.has_presence}"
            yield f"field {message.name}.{field.name} {field.number} {kind} {form}"
    for enum in enums:
        yield from (f"enum {enum.full_name}.{one.name} {one.number}" for one in enum.values)


def arguments(name, function):
    parameters = inspect.signature(function).parameters.values()
    yield f"python {name} requires {[one.name for one in parameters if one.default is one.empty]}"
    for position, one in enumerate(parameters):
        where = "by keyword" if one.kind == one.KEYWORD_ONLY else f"at {position}"
        default = "" if one.default is one.empty else f" = {one.default!r}"
        yield f"python {name} takes {one.name}{default} {where}"


# The service makes these, so a new field need not have a default.
RESULTS = ("Candidate", "Decision", "Decisions", "Grant", "LinkPrediction", "LinkPredictions")


def python():
    for name in linkadapt.__all__:
        kind = getattr(linkadapt, name)
        yield from (f"python {name} is a {base.__name__}" for base in kind.__mro__[:-1])
        if dataclasses.is_dataclass(kind):
            for position, field in enumerate(dataclasses.fields(kind)):
                yield f"python {name} has {field.name} at {position}"
        for member, value in vars(kind).items():
            if member == "__init__" and name in RESULTS:
                continue
            if not member.startswith("_") or member in ("__init__", "__enter__"):
                if inspect.isfunction(value):
                    yield from arguments(f"{name}.{member}", value)
                elif isinstance(value, property):
                    yield f"python {name} has {member}"


def flags(command=None, path="linkadapt"):
    command = command or typer.main.get_command(app)
    for parameter in command.params:
        yield from (f"flag {path} {flag}" for flag in parameter.opts)
    for name, child in getattr(command, "commands", {}).items():
        yield from flags(child, f"{path} {name}")


def settings():
    return (f"setting {name}" for name in Settings.model_fields)


def metrics():
    with serving() as (server, stub):
        feedback = feedback_for(stub.SelectMcs(raw_request()), NACK)
        stub.ReportFeedback(pb.ReportFeedbackRequest(feedback=feedback))
        text = urllib.request.urlopen(f"http://{server.metrics_address}/metrics").read().decode()
    for family in text_string_to_metric_families(text):
        for sample in family.samples:
            bucket = f" le={sample.labels['le']}" if "le" in sample.labels else ""
            yield f"metric {sample.name} {family.type} {sorted(sample.labels)}{bucket}"


def keys_of(value, path):
    for key, child in value.items() if isinstance(value, dict) else ():
        yield f"{path}.{key}"
        yield from keys_of(child, f"{path}.{key}")
    for child in value if isinstance(value, list) else ():
        yield from keys_of(child, path)


def json_keys():
    with tempfile.TemporaryDirectory() as folder, serving() as (server, stub):
        decision = stub.SelectMcs(raw_request())
        stub.ReportFeedback(pb.ReportFeedbackRequest(feedback=feedback_for(decision, NACK)))
        job, channels = ("--workers", 0, "--work-dir", folder), ("--channels", EXAMPLE)
        for command, options in {
            "select": (EXAMPLE,),
            "replay": (EXAMPLE.with_name("ocudu_sample.log.gz"), "--report", f"{folder}/a.html"),
            "bench": ("--server", server.address, "--decisions", 1),
            "inspect": ("--server", server.address),
            "models inspect": (),
            "models evaluate": (*channels, "--detectors", "lmmse", *job),
            "verify": (*channels, "--detectors", "lmmse", "--targets", 0.1, "--slots", 1, *job),
            "tables check": ("--codes", 1, *job),
        }.items():
            with contextlib.redirect_stdout(io.StringIO()) as output:
                run_cli(*command.split(), *options, "--json")
            yield from keys_of(json.loads(output.getvalue()), f"json {command} ")


PARTS = {
    "proto": (proto, ("rpc", "field", "enum")),
    "python": (python, ("python",)),
    "flags": (flags, ("flag",)),
    "settings": (settings, ("setting",)),
    "metrics": (metrics, ("metric",)),
    "json": (json_keys, ("json",)),
}

if __name__ == "__main__":
    for part, _ in PARTS.values():
        print(*dict.fromkeys(part()), sep="\n")
