"""The second release's grants and state in the loaded cells, as cell_traces.py stored them."""

import os
import subprocess
import sys
from pathlib import Path
from typing import get_args

import numpy as np
import pytest

from linkadapt import InvalidInputError
from linkadapt.bench.loaded_cell import Traffic
from linkadapt.cell import migration
from linkadapt.cell.stored import read_history, read_loop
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


def layout(decision):
    ues = [(one.modulation_order, one.num_layers, one.tpmi) for one in decision.grants]
    return decision.detector, decision.num_prbs, ues


@pytest.mark.parametrize("traffic", get_args(Traffic))
def test_the_estimates_are_the_releases_or_a_little_bolder(traffic):
    """What an estimate loses has been fitted again. The closed loops cannot be compared here, since
    the feedback is for the release's grants."""
    differences_db = []
    for _, ours, theirs in replay(new_handlers(Settings()), load(traffic)):
        if layout(ours) == layout(theirs):
            pairs = zip(ours.grants, theirs.grants, strict=True)
            differences_db += [new.effective_sinr_db - old.effective_sinr_db for new, old in pairs]
    assert len(differences_db) > 50
    assert 0 <= np.mean(differences_db) <= np.abs(differences_db).mean() < 0.4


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
    state = handlers.GetCellState(pb.GetCellStateRequest(cell_id=stored.cell_id), bool)
    assert (state.format_version, state.receivers) == (3, stored.receivers)
    for old, new in zip(stored.ues, state.ues, strict=True):
        assert (new.ue_id, new.nacks) == (old.ue_id, old.nacks)
        assert new.default_offset_db == pytest.approx(old.default_offset_db)
        assert dict(new.offsets_db) == pytest.approx(dict(old.offsets_db), abs=1e-5)
        loop, old_loop = read_loop(new.outer_loop)[0], migration.read_loop(old.outer_loop)
        assert loop.loop.mass[:2].sum(0) == pytest.approx(old_loop["heard"], abs=1e-6)
        assert loop.standing.credit.nacks == old_loop["credit"]
        history, measured = (
            read_history(new.history)[0],
            migration.read_measured_sinr(old.measured_sinr),
        )
        assert history.is_paired
        assert history.estimates.count == len(migration.read_estimates(old.history).levels) > 0
        assert history.sinrs.levels["slot"][:5].tolist() == measured["residual.slots"][:5].tolist()
        bias_db = history.sinrs.mean_db - history.estimates.mean_db
        assert bias_db == pytest.approx(measured["residual.mean_db"], abs=0.3)


@pytest.mark.parametrize("field", ["history", "outer_loop", "measured_sinr"])
def test_a_damaged_state_of_format_2_is_named(field):
    stored = pb.CellState.FromString((STORED / "format2_cell_state.binpb").read_bytes())
    setattr(stored.ues[1], field, b"\xff" * len(getattr(stored.ues[1], field)))
    with pytest.raises(InvalidInputError, match=rf"ues\[1\].{field}: is damaged"):
        new_handlers(Settings()).SetCellState(stored, bool)
