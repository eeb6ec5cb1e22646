from collections import deque

import numpy as np
import pytest

from helpers import fading, rayleigh
from linkadapt import Allocation, ChannelEstimate, Feedback, LinkAdapter, SrsReport, Ue
from scripted import flat, on_awgn

LOSS_DB = 4
# By name: what a grant of the worse kind has, and one of the better.
KINDS = {
    "layers": ({"partners": 2}, {"partners": 0}),
    "subband": ({"start_prb": 32}, {"start_prb": 0}),
    "width": ({"prbs": 48}, {"prbs": 8}),
    "age": ({"age": 40}, {"age": 4}),
    "place": ({"place": 3}, {"place": 4}),
}


def ask(loop, turn, ue_id, partners=0, start_prb=0, prbs=16, age=4, place=4):
    slot = 100 + 5 * turn + place
    h = flat(13) * np.eye(3, 1 + partners)
    ues = [Ue(ue_id), *(Ue(100 + one, bmdr_offset=0.0) for one in range(partners))]
    allocation = Allocation(prbs, start_prb=start_prb)
    channel = ChannelEstimate(h, 1.0, slot=slot - age)
    return loop.select_mcs(channel, allocation, ues, slot=slot), Allocation(prbs), slot


@pytest.mark.parametrize("with_sinr", [True, False])
@pytest.mark.parametrize("name", KINDS)
def test_each_kind_is_learnt_by_the_cell_and_reported(name, with_sinr):
    loop = LinkAdapter(detectors=["lmmse"], tdd_period_slots=5)
    rng, waiting, blers = np.random.default_rng(0), deque(), []
    for turn in range(500):
        is_better = int(rng.integers(2))
        decision, allocation, slot = ask(loop, turn, turn % 2, **KINDS[name][is_better])
        snr_db = 13 - LOSS_DB * (not is_better)
        blers.append(on_awgn(snr_db, allocation)[1][decision.grants[0].mcs_index])
        outcome = "nack" if rng.random() < blers[-1] else "ack"
        sinr_db = rng.normal(snr_db, 0.3) if with_sinr else None
        waiting.append(
            Feedback(decision.decision_id, turn % 2, outcome, sinr_db=sinr_db, slot=slot)
        )
        if len(waiting) > 2:
            loop.report_feedback([waiting.popleft()])
    worse, better = (ask(loop, 500, 0, **kind)[0].grants[0] for kind in KINDS[name])
    by_context_db = better.context_db - worse.context_db
    by_forecast_db = better.forecast_db - worse.forecast_db  # which follows each set of PRBs
    assert by_context_db + by_forecast_db == pytest.approx(LOSS_DB, abs=1.5)
    assert by_context_db > LOSS_DB / 2
    assert np.mean(blers[300:]) <= 0.1
    if name != "layers":  # A new UE has those from the cell's prior.
        worse, better = (ask(loop, 500, 7, **kind)[0].grants[0] for kind in KINDS[name])
        assert better.context_db - worse.context_db > LOSS_DB / 4


@pytest.mark.parametrize(("doppler", "least_db", "most_db"), [(0.0, -0.01, 0.01), (0.03, -9, -1)])
def test_an_srs_that_has_aged_promises_no_null(doppler, least_db, most_db):
    """Two UEs that are alike in the long term are orthogonal in their newest reports."""
    loop, common = LinkAdapter(detectors=["lmmse"]), rayleigh(0, 1, 4, 1)[..., 0]
    h = 4 * (
        common[..., None] * fading(1, 400, (12, 1, 2), doppler)
        + 0.4 * fading(2, 400, (12, 4, 2), doppler)
    )
    if doppler:
        h[380, ..., 1] = np.stack(
            [h[380, :, 1, 0], -h[380, :, 0, 0], h[380, :, 3, 0], -h[380, :, 2, 0]], 1
        ).conj()
    for slot in range(0, 400, 20):
        loop.store_srs(
            [
                SrsReport.of(h[slot, ..., ue, None], slot, ue_id=ue, estimate_noise=0.0)
                for ue in (0, 1)
            ]
        )
    for grant in loop.select_mcs(None, Allocation(12), [Ue(0), Ue(1)], slot=398).grants:
        assert least_db < grant.forecast_db < most_db
