import itertools
from statistics import NormalDist

import numpy as np
import pytest
from scipy.special import ndtr

from linkadapt import Allocation, ChannelEstimate, Ue
from linkadapt.model.curves.awgn import awgn_bmdr, awgn_snr_db
from linkadapt.model.curves.table_format import PROBITS, UNREACHABLE_DB
from linkadapt.nr.mcs import STANDARD_TABLES
from linkadapt.nr.segmentation import Code, transport_block
from linkadapt.offline.link.ldpc_decoder import Decoder
from linkadapt.offline.runner import Runner
from linkadapt.offline.tables.curve_fit import fit_waterfall
from linkadapt.offline.verification.table_check import check_table, direct_errors


def test_qpsk_reaches_rate_one_half_at_its_known_capacity():
    assert awgn_snr_db(2, 0.5) == pytest.approx(0.187, abs=0.005)
    assert awgn_bmdr(8, awgn_snr_db(8, 0.8)) == pytest.approx(0.8)


def test_every_decodable_curve_is_simulated_down_to_1e_3_and_follows_its_counts(bundle):
    misfits = []
    for curve in bundle.table.stored.curves:
        snr_db, _, trials, errors = np.array(curve.points).T
        if curve.snr_db[0] == UNREACHABLE_DB:
            assert (curve.grid_rate, (errors == trials).all()) == (0.95, True)
            continue
        assert errors[-1] <= 1e-3 * trials[-1]
        expected = trials * ndtr(-np.interp(snr_db, curve.snr_db, PROBITS))
        misfits += list((errors - expected) / np.sqrt(expected + 1))
    assert np.sqrt(np.mean(np.square(misfits))) < 1.5


@pytest.mark.long
def test_the_table_agrees_with_direct_simulation_off_its_grid(bundle, tmp_path):
    with Runner(tmp_path, workers=0) as runner:
        rows = check_table(runner, bundle.table, 6, seed=2)
    assert max(abs(row.error_db) for row in rows) < 0.2


def test_more_is_required_of_short_codes_and_low_error_rates(bundle):
    short, long = (bundle.table.bmdr_nodes(Code(2, k, 2 * k, 4))[0] for k in (100, 3000))
    assert (np.diff(short) > 0).all()
    assert (short[3:] > long[3:]).all()
    assert 0.54 < long[PROBITS.index(2.326)] < 0.61


def test_a_fit_recovers_a_probit_line_and_extrapolates_on_the_safe_side():
    snr_db, trials = np.linspace(4.8, 6.2, 6), np.full(6, 1e6)
    nodes = fit_waterfall(snr_db, trials, (trials * ndtr(-(snr_db - 5) / 0.4)).round())
    line = 5 + 0.4 * np.array(PROBITS)
    np.testing.assert_allclose(nodes[1:6], line[1:6], atol=0.01)
    assert (nodes[6:] > line[6:]).all()


@pytest.mark.parametrize("symbols", [2, 3, 4])
def test_short_blocks_of_high_rate_decode_as_predicted(adapter, bundle, symbols):
    """Among them are codes that no SNR decodes, right beside ones that decode well."""
    rng, seen = np.random.default_rng(0), 0
    for prbs, dmrs_res, mcs in itertools.product((1, 2, 3), (6, 8, 12), (26, 27, 28)):
        allocation = Allocation(prbs, symbols, dmrs_res)
        (code,) = transport_block(allocation, STANDARD_TABLES["qam64"][mcs], 1).codes
        for snr_db in (21, 22, 26) if code.base_graph == 2 and 0.9 < code.rate <= 0.95 else ():
            channel = ChannelEstimate(np.full((1, 1, 1), 10 ** (snr_db / 20), "c8"), 1.0)
            (link,) = adapter.predict_link(
                channel, allocation, [Ue(1, fixed_mcs=mcs)], detector="lmmse"
            )
            decoded = direct_errors(Decoder(code), snr_db, 2048, rng) / 2048
            tabled = NormalDist().cdf(-np.interp(snr_db, bundle.table.snr_nodes_db(code), PROBITS))
            assert tabled == pytest.approx(decoded, rel=0.25, abs=0.01), code
            # A prediction joins the same nodes by straight lines in BMDR, which flattens out here.
            assert link.bler == pytest.approx(tabled, rel=0.3, abs=0.005), code
            seen += 1
    assert seen >= 6
