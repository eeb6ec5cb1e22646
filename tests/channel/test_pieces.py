"""Which of a UE's reports serves each PRB, against a plain list of all that it has sent."""

import ctypes

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from linkadapt.channel.pieces import Piece, matrix_bytes_of, with_report

from linkadapt.arrays import zeros
from linkadapt.channel.srs import Layout, read_report

SENT = st.tuples(st.integers(0, 4), st.integers(0, 200), st.integers(1, 18))  # slot, PRB, PRGs


def matrix_of(report):
    size = report["num_antennas"] * (report["end_prb"] - report["start_prb"])  # in PRGs of 4
    return ctypes.string_at(int(report["iq_address"]), int(size))


def serving(reports, prb):
    """`reports` are newest first. One that newer ones hide is forgotten."""
    gaps = [max(one["start_prb"] - prb, prb - one["end_prb"] + 1, 0) for one in reports]
    return gaps.index(min(gaps)) if min(gaps) <= 8 else None


@given(st.lists(SENT, min_size=1, max_size=6))
def test_each_prb_takes_the_newest_report_that_covers_it_or_the_nearest(sent):
    rng, held, singles = np.random.default_rng(0), zeros(Piece, 0), []
    for slot, start_prb, prgs in sent:
        matrix = rng.integers(1, 100, 4 * prgs, np.int8).tobytes()
        single = read_report(slot, Layout(0, 1, 2, prgs, 4, start_prb), matrix).at_snr(9)
        singles = sorted([single, *singles], key=lambda one: -one["report"]["slot"][0])
        held = pieces if len(pieces := with_report(held, single)) else held
    reports = [one["report"][0] for one in singles]
    expected = [serving(reports, prb) for prb in range(275)]
    found = [None] * 275
    for piece in held:
        own = matrix_of(piece["report"])
        found[piece["start_prb"] : piece["end_prb"]] = [own] * (
            piece["end_prb"] - piece["start_prb"]
        )
    assert found == [None if at is None else matrix_of(reports[at]) for at in expected]
    assert matrix_bytes_of(held) == sum(len(own) for own in set(found) - {None})
    assert held["is_last"].tolist() == [False] * (len(held) - 1) + [True]
