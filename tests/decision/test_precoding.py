import numpy as np
import pytest

from helpers import rayleigh
from linkadapt import Allocation, ChannelEstimate, Ue
from linkadapt.channel.linalg import gram_matrix
from linkadapt.model.curves.awgn import awgn_bmdr
from linkadapt.nr.mcs import PRECODED_TABLES
from spread_link import count_spread_errors

ALLOCATION = Allocation(6)


def decide(adapter, h, **ue):
    ues = [Ue(i, transform_precoding=True, **ue) for i in range(h.shape[-1])]
    return adapter.select_mcs(ChannelEstimate(h, 1.0), ALLOCATION, ues)


@pytest.mark.parametrize(
    ("table", "snr_db", "orders"),
    [("qam64_low_se", -15, {1}), ("qam64", -9, {1}), ("qam64", 3, {2, 4}), ("qam256", 17, {6, 8})],
)
def test_grants_decode_after_a_real_dft_and_two_mcs_higher_do_not(adapter, table, snr_db, orders):
    h, rng = rayleigh(1, 6, 4, 2, snr_db), np.random.default_rng(0)
    decision, rows = (
        decide(adapter, h, mcs_table=table, pi2_bpsk=True),
        PRECODED_TABLES[table][True],
    )
    assert [one.detector for one in decision.candidates] == ["lmmse", "zf"]
    assert decision.detector == "lmmse"
    assert {grant.modulation_order for grant in decision.grants} <= orders
    assert all(grant.target_met for grant in decision.grants)
    granted, higher = (
        count_spread_errors(
            h, ALLOCATION, [rows[g.mcs_index + more] for g in decision.grants], 64, rng
        )
        for more in (0, 2)
    )
    assert granted.max() <= 8 < higher.min()


@pytest.mark.parametrize(("mcs", "order"), [(0, 1), (12, 4)])
def test_the_bmdr_is_that_of_the_sinr_after_despreading(adapter, mcs, order):
    snrs = np.array([0.05, 0.3, 1, 3, 10, 100])
    channel = ChannelEstimate(np.sqrt(snrs)[:, None, None], 1.0)
    ues = [Ue(1, fixed_mcs=mcs, transform_precoding=True, pi2_bpsk=True)]
    sinr_db = 10 * np.log10(1 / np.mean(1 / (1 + snrs)) - 1)
    expected = pytest.approx(awgn_bmdr(order, sinr_db), abs=0.003)
    assert adapter.select_mcs(channel, ALLOCATION, ues).grants[0].bmdr == expected
    for mapping in ("bmdr", "eesm", "miesm"):
        assert adapter.predict_link(channel, ALLOCATION, ues, mapping=mapping)[0].bmdr == expected


def test_a_cp_ofdm_partner_keeps_its_own_table_and_selectivity(adapter):
    channel = ChannelEstimate(rayleigh(2, 6, 2, 2, 12), 1.0)
    mixed, plain = (
        adapter.select_mcs(
            channel, ALLOCATION, [Ue(0, transform_precoding=on), Ue(1)], detectors="lmmse"
        )
        for on in (True, False)
    )
    assert mixed.grants[1].mcs_index == plain.grants[1].mcs_index
    assert mixed.grants[0].tbs_bits < plain.grants[0].tbs_bits


def test_zero_forcing_pays_the_mean_of_its_noise_after_despreading(adapter):
    h = rayleigh(2, 6, 3, 2, 6)
    forced = decide(adapter, h, fixed_mcs=12).candidates[1]
    noise = np.einsum("sii->si", np.linalg.inv(gram_matrix(h))).real.mean(0)
    assert forced.detector == "zf"
    assert [grant.effective_sinr_db for grant in forced.grants] == pytest.approx(
        -10 * np.log10(noise), abs=0.15
    )
