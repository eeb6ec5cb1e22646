"""`linkadapt replay`, for tests."""

import contextlib
import io
import json
from typing import NamedTuple

from helpers import run_cli
from stack_logs import read_grants


class Outputs(NamedTuple):
    json: dict
    grants: list[dict]
    report: str

    @property
    def mcs(self):
        return [int(grant["mcs_index"]) for grant in self.grants]

    @property
    def verdict(self):
        return "\n".join(self.json["verdict"])


def replay(path, *options):
    grants, report = path.with_name("grants.csv"), path.with_name("report.html")
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        code = run_cli("replay", path, "--json", "--grants", grants, "--report", report, *options)
    assert code == 0
    return Outputs(json.loads(printed.getvalue()), read_grants(grants), report.read_text())


def refusal(path, *options):
    """The message. No file is left behind."""
    before = set(path.parent.iterdir())
    outputs = "--report", path.with_name("refused.html"), "--grants", path.with_name("refused.csv")
    with contextlib.redirect_stderr(io.StringIO()) as printed:
        assert run_cli("replay", path, *outputs, *options) == 2
    assert set(path.parent.iterdir()) == before
    return printed.getvalue()
