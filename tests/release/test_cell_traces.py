"""The second release's grants and state in the loaded cells, as cell_traces.py stored them."""

import os
import subprocess
import sys
from pathlib import Path
from typing import get_args

import pytest

from linkadapt.bench.loaded_cell import Traffic
from linkadapt.server.settings import Settings
from linkadapt.v1 import link_adaptation_pb2 as pb
from release.cell_traces import granted, load, replay
from release.checkout import STORED
from serving import new_handlers

IN_PYTHON = """
import numba
from linkadapt.server.settings import Settings
from release.cell_traces import granted, load, replay
from serving import new_handlers

assert numba.config.DISABLE_JIT
for _, ours, _ in replay(new_handlers(Settings()), load({traffic!r})[:{slots}]):
    print(granted(ours))
"""


@pytest.mark.parametrize("traffic", get_args(Traffic))
def test_the_grants_are_the_releases(traffic):
    same = []
    for group, ours, theirs in replay(new_handlers(Settings()), load(traffic)):
        same.append(granted(ours) == granted(theirs))
        if same[-1] and not any(ue.HasField("retransmission") for ue in group.ues):
            for own, released in zip(ours.grants, theirs.grants, strict=True):
                assert own.bmdr == pytest.approx(released.bmdr, abs=1e-3)
                assert own.offset_db == pytest.approx(released.offset_db, abs=0.1)
    # Another processor rounds otherwise, which may tip a grant that lies on a threshold.
    assert same.count(False) <= 1 < 150 < len(same)


@pytest.mark.parametrize(("traffic", "slots"), [("everyday", 4), ("open", 1)])
def test_python_without_the_compiler_gives_the_same_grants(traffic, slots):
    variables = os.environ | {
        "NUMBA_DISABLE_JIT": "1",
        "PYTHONPATH": str(Path(__file__).parents[1]),
    }
    script = IN_PYTHON.format(traffic=traffic, slots=slots)
    shown = subprocess.check_output([sys.executable, "-c", script], env=variables, text=True)
    compiled = replay(new_handlers(Settings()), load(traffic)[:slots])
    assert shown.splitlines() == [str(granted(ours)) for _, ours, _ in compiled] != []


def test_a_stored_state_of_format_2_is_taken_whole():
    stored = pb.CellState.FromString((STORED / "format2_cell_state.binpb").read_bytes())
    assert all(ue.history and ue.outer_loop and ue.measured_sinr for ue in stored.ues)
    assert len(stored.ues) > 1 < len(stored.receivers)
    handlers = new_handlers(Settings())
    handlers.SetCellState(stored, bool)
    assert handlers.GetCellState(pb.GetCellStateRequest(cell_id=stored.cell_id), bool) == stored
