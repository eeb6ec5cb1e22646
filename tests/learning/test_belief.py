"""The SIMD kernels of the belief, against plain NumPy."""

import numba
import numpy as np
import pytest

from linkadapt.arrays import zeros
from linkadapt.decision import belief
from linkadapt.decision.belief import CEILINGS_DB, CELLS, OFFSETS_DB, ROWS, Link
from linkadapt.learning import outer_loop
from linkadapt.learning.outer_loop import OuterLoop, Prior
from linkadapt.learning.workspace import loop_room, workspace

LINK = Link(sinr_db=11.0, threshold_db=10.2, width_db=0.2, fading_db=0.4, doubt_db=0.5)


@numba.njit
def after(loops, room, link, acks):
    outer_loop.start(loops[0], Prior(0.0, 1.0, 0.3), 0.1, room)
    for ack in acks:
        outer_loop.learn(loops[0], link, ack, 0.1, room)
    return belief.mendable_bler(loops[0].belief, link, room.failures), belief.unmendable_bler(
        loops[0].belief
    )


def run(*acks):
    loops = zeros(OuterLoop, 1)
    blers = after(loops, loop_room(workspace()), LINK, np.array(acks, bool))
    heard, lost = (loops["belief"][name].reshape(ROWS, CELLS) for name in ("heard", "lost"))
    return blers, heard, lost, loops["belief"]["outage"][0]


def failures():
    def decodes(above_db, std_db):
        return 1 / (1 + np.exp(np.minimum(-1.702 * above_db.astype(float) / std_db, 500)))

    own = np.hypot(belief._SPREADS_DB, belief._DOUBT_SHARES * LINK.doubt_db)
    stds = np.sqrt(own**2 + LINK.width_db**2 + LINK.fading_db**2)
    headroom_db = np.float64(LINK.sinr_db - LINK.threshold_db)
    under_ceiling = decodes(CEILINGS_DB - LINK.threshold_db, np.hypot(LINK.width_db, 0.3))
    rows = decodes(headroom_db + OFFSETS_DB, stds[:-1, None])
    return 1 - np.vstack([rows, under_ceiling * decodes(headroom_db, stds[-1])])


def test_the_blers_are_means_over_the_hypotheses():
    blers, heard, lost, outage = run(True, False, False, True, False)
    assert heard.sum() + lost.sum() + outage.sum() == pytest.approx(1, abs=1e-3)
    assert blers == pytest.approx(
        (np.average(failures(), weights=heard), lost.sum() + outage.sum()), rel=1e-3
    )


@pytest.mark.parametrize("ack", [True, False])
def test_a_crc_is_bayes_rule_but_for_a_little_drift(ack):
    _, heard, lost, _ = run()
    posterior = heard * (1 - failures()) if ack else heard * failures() + lost
    _, heard, lost, _ = run(ack)
    assert abs(heard + lost - posterior / posterior.sum()).sum() < 0.01
