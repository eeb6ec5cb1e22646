"""Which of a UE's reports serves each PRB, against a plain list of all that it has sent."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from linkadapt import SrsReport
from linkadapt.channel.soundings import IQ_BYTES, Soundings
from linkadapt.channel.srs import at_snr
from linkadapt.slot.fields import SRS_REPORT

SENT = st.tuples(st.integers(0, 4), st.integers(0, 200), st.integers(1, 18))  # slot, PRB, PRGs


def serving(reports, prb):
    """`reports` are newest first. One that newer ones hide is forgotten."""
    gaps = [max(one.start_prb - prb, prb - one.end_prb + 1, 0) for one in reports]
    return gaps.index(min(gaps)) if min(gaps) <= 8 else None


@given(st.lists(SENT, min_size=1, max_size=6))
def test_each_prb_takes_the_newest_report_that_covers_it_or_the_nearest(sent):
    rng, held, reports = np.random.default_rng(0), None, []
    for slot, start_prb, prgs in sent:
        given = SrsReport(
            slot=slot,
            iq_representation=0,
            num_ports=1,
            num_antennas=2,
            num_prgs=prgs,
            prg_size=4,
            start_prb=start_prb,
            channel_matrix=rng.integers(1, 100, 4 * prgs, np.int8).tobytes(),
        )
        report = at_snr(SRS_REPORT.read(given), 9.0)
        reports = sorted([report, *reports], key=lambda one: -one.slot)
        held = (held.with_report(report) or held) if held else Soundings([report])
    expected = [serving(reports, prb) for prb in range(275)]
    found, iq = [None] * 275, b"".join(report.iq for report in held.reports)
    for piece in held.pieces:
        size = 2 * piece.num_antennas * (piece.report_end_prb - piece.report_start_prb) // 4
        own = iq[IQ_BYTES * piece.first_iq : IQ_BYTES * (piece.first_iq + size)]
        found[piece.start_prb : piece.end_prb] = [own] * (piece.end_prb - piece.start_prb)
    assert found == [None if at is None else reports[at].iq for at in expected]
    assert held.iq_bytes == sum(len(own) for own in set(found) - {None})
