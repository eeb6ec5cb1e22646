"""The SIMD kernels of the belief, against plain NumPy."""

import numba
import numpy as np
import pytest

from linkadapt.arrays import zeros
from linkadapt.decision import belief
from linkadapt.decision.belief import CEILINGS_DB, CELLS, HYPOTHESES, OFFSETS_DB, ROWS, Belief, Link
from linkadapt.learning import outer_loop
from linkadapt.learning.outer_loop import CLEAN, HEARD, LOST, OuterLoop, Prior, Sums
from linkadapt.model.tuning import as_record, ranges

LINK = Link(sinr_db=11.0, threshold_db=10.2, width_db=0.2, fading_db=0.4, doubt_db=0.5)
TUNING = as_record({name: fit.start for name, fit in ranges()})


@numba.njit
def after(loops, sums, beliefs, tuning, link, acks):
    outer_loop.start(loops[0], Prior(0.0, 1.0, 0.3), 0.1, tuning[0].loop, sums[0])
    for ack in acks:
        outer_loop.learn(loops[0], link, ack, 0.1, tuning[0].loop, sums[0])
    lost = outer_loop.read_belief(loops[0], beliefs[0])
    return belief.mendable_bler(beliefs[0], link, np.empty(HYPOTHESES, np.float32)), lost


def run(*acks):
    loops = zeros(OuterLoop, 1)
    blers = after(loops, zeros(Sums, 1), zeros(Belief, 1), TUNING, LINK, np.array(acks, bool))
    mass = loops["mass"].reshape(-1, ROWS, CELLS)
    return blers, mass[CLEAN] + mass[HEARD], mass[LOST], loops["outage"][0]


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
