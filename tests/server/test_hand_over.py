"""A server takes every state that it has exported."""

import numpy as np
import pytest

from helpers import rayleigh
from linkadapt import LimitError
from linkadapt.server import cell_state
from linkadapt.server.settings import Settings
from linkadapt.v1 import link_adaptation_pb2 as pb
from serving import ACK, NACK, feedback_for, new_handlers, raw_request, streamed

WHOLE = pb.GetCellStateRequest()


@pytest.mark.parametrize("seed", range(6))
def test_the_states_that_extreme_links_leave(seed):
    rng, source, target = np.random.default_rng(seed), *map(new_handlers, [Settings()] * 2)
    slot, feedback = 0, []
    for turn in range(240):
        if turn % 60 == 0:
            nack_share, target_bler = rng.choice([0, 0.5, 1]), rng.choice([1e-9, 0.1, 0.999])
            snrs_db, gaps = rng.choice([-150, -20, 10, 90], 2), rng.choice([0, 1, 2**40], 2)
        slot += int(rng.choice(gaps))
        group = raw_request(rayleigh(turn, 2, 4, 2, rng.choice(snrs_db)), slot)
        group.ues[0].target_bler = target_bler
        reply = streamed(source, pb.SlotRequest(slot=slot + 4, groups=[group], feedback=feedback))
        assert not reply.errors
        feedback = feedback_for(
            reply.results[0].decision, NACK if rng.random() < nack_share else ACK
        )
        feedback[seed % 2].sinr_db = rng.choice([-100, 0, 100])
        if turn % 4 == 3:
            target.SetCellState(state := source.GetCellState(WHOLE, bool), bool)
            assert len(state.ues) == 2


def test_a_cell_that_fits_no_message_comes_in_parts(monkeypatch):
    source, target = map(new_handlers, [Settings()] * 2)
    for first in range(0, 20, 2):
        request = raw_request(measured_at=0, slot=4)
        request.ues[0].ue_id, request.ues[1].ue_id = first, first + 1
        streamed(
            source, pb.SlotRequest(feedback=feedback_for(source.SelectMcs(request, bool), NACK))
        )
    whole = source.GetCellState(WHOLE, bool)
    with monkeypatch.context() as patched:
        patched.setattr(cell_state, "MAX_MESSAGE_BYTES", most_bytes := whole.ByteSize() // 2)
        with pytest.raises(LimitError, match=r"^from_ue_id: is needed"):
            source.GetCellState(WHOLE, bool)
        parts = [pb.CellState(next_ue_id=0)]
        while parts[-1].HasField("next_ue_id"):
            request = pb.GetCellStateRequest(from_ue_id=parts[-1].next_ue_id)
            parts.append(source.GetCellState(request, bool))
            assert parts[-1].ByteSize() <= most_bytes
            target.SetCellState(parts[-1], bool)
    assert len(parts) > 3
    assert target.GetCellState(WHOLE, bool) == whole
