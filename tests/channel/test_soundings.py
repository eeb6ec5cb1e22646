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
    found, iq = [None] * 275, b"".join(report.iq.tobytes() for report in held.reports)
    for srs_band in held.srs_bands:
        size = (
            2 * srs_band.num_antennas * (srs_band.report_end_prb - srs_band.report_start_prb) // 4
        )
        own = iq[IQ_BYTES * srs_band.first_iq : IQ_BYTES * (srs_band.first_iq + size)]
        found[srs_band.start_prb : srs_band.end_prb] = [own] * (
            srs_band.end_prb - srs_band.start_prb
        )
    assert found == [None if at is None else reports[at].iq.tobytes() for at in expected]
    assert held.iq_bytes == sum(len(own) for own in set(found) - {None})
