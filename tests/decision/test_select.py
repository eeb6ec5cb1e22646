import itertools
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from helpers import rayleigh
from linkadapt import Allocation, ChannelEstimate, InvalidInputError, LinkAdapter, Ue
from linkadapt.channel.linalg import gram_matrix, lmmse_sinr
from linkadapt.model.curves.awgn import awgn_bmdr
from linkadapt.nr.mcs import STANDARD_TABLES
from linkadapt.nr.segmentation import transport_block
from linkadapt.offline.link.detectors import find_detector
from linkadapt.offline.link.lmmse import detect_lmmse
from linkadapt.offline.link.slot import count_block_errors


def select(adapter, h, ues=None, prbs=24, noise=1.0, **options):
    ues = ues or [Ue(ue, mcs_table="qam256") for ue in range(h.shape[-1])]
    return adapter.select_mcs(ChannelEstimate(h, noise), Allocation(prbs), ues, **options)


def single(adapter, snr_db, prbs=24, **ue):
    h = np.full((1, 1, 1), 10 ** (snr_db / 20))
    return select(adapter, h, [Ue(1, **ue)], prbs, detectors=["lmmse"]).grants[0]


def indices(decision):
    return [[grant.mcs_index for grant in one.grants] for one in decision.candidates]


def test_one_antenna_gets_the_awgn_bmdr_and_a_rate_that_rises_with_the_snr(adapter):
    snrs_db = np.arange(-6, 30, 0.5)
    grants = [single(adapter, snr_db, mcs_table="qam256") for snr_db in snrs_db]
    for snr_db, grant in zip(snrs_db, grants, strict=True):
        assert grant.bmdr == pytest.approx(awgn_bmdr(grant.modulation_order, snr_db), abs=0.003)
        assert grant.modulation_order * grant.code_rate < max(np.log2(1 + 10 ** (snr_db / 10)), 0.3)
    chosen = [grant.mcs_index for grant in grants]
    assert chosen == sorted(chosen)
    assert (chosen[0], chosen[-1], len(set(chosen)) > 24) == (0, 27, True)


@pytest.mark.parametrize("search", ["joint", "algorithm2"])
def test_qam64s_mcs_16_is_preferred_to_17_which_carries_less(adapter, search):
    h = np.full((1, 1, 1), 100.0)
    decision = select(adapter, h, [Ue(1, max_mcs=17)], search=search)
    assert indices(decision) == [[16]] * 5


@given(
    seed=st.integers(0, 1000),
    layers=st.lists(st.integers(1, 4), min_size=1, max_size=4),
    antennas=st.sampled_from([1, 2, 4, 16]),
    snr_db=st.floats(-30, 70),
    prbs=st.sampled_from([1, 5, 24, 273]),
    table=st.sampled_from(list(STANDARD_TABLES)),
    target=st.sampled_from([0.5, 0.1, 1e-3, 1e-7]),
    offset=st.sampled_from([None, -0.1, 0.05]),
    search=st.sampled_from(["joint", "algorithm2"]),
)
def test_every_grant_is_consistent(
    adapter, seed, layers, antennas, snr_db, prbs, table, target, offset, search
):
    ues = [Ue(10 + i, own, table, (), target, offset) for i, own in enumerate(layers)]
    decision = select(
        adapter, rayleigh(seed, 6, antennas, sum(layers), snr_db), ues, prbs, search=search
    )
    assert decision.grants == next(
        c.grants for c in decision.candidates if c.detector == decision.detector
    )
    for candidate in decision.candidates:
        rates = [
            g.modulation_order * g.code_rate * own
            for g, own in zip(candidate.grants, layers, strict=True)
        ]
        assert candidate.spectral_efficiency == pytest.approx(sum(rates))
        for ue, grant in zip(ues, candidate.grants, strict=True):
            block = transport_block(
                Allocation(prbs), STANDARD_TABLES[table][grant.mcs_index], ue.num_layers
            )
            assert (grant.ue_id, grant.tbs_bits, grant.bmdr_offset) == (
                ue.ue_id,
                block.tbs_bits,
                offset or 0,
            )
            assert block.effective_rate <= 0.95
            assert 0 <= grant.bmdr <= 1
            assert 0 <= grant.predicted_bler <= (target if grant.target_met else 1)
            surplus = grant.bmdr + grant.bmdr_offset - grant.margin - grant.required_bmdr
            assert surplus > -1e-12 if grant.target_met else surplus < 0
            assert grant.margin >= 0
            assert grant.target_met or grant.mcs_index == 0


def test_a_lower_target_gets_a_wider_margin_and_a_lower_rate(adapter):
    h = rayleigh(1, 24, 4, 4, 12)

    def decide(target, **ue):
        ues = [Ue(i, mcs_table="qam256", target_bler=target, **ue) for i in range(4)]
        return select(adapter, h, ues, detectors=["kbest32"])

    fixed = [decide(target, fixed_mcs=12).grants[0] for target in (0.1, 0.01, 1e-4)]
    assert 0 < fixed[0].margin < fixed[1].margin < fixed[2].margin
    assert fixed[0].required_bmdr < fixed[1].required_bmdr < fixed[2].required_bmdr
    # The target's margin leaves its rounding in the last bits.
    assert fixed[0].predicted_bler == pytest.approx(fixed[2].predicted_bler, rel=1e-12, abs=0)
    assert (
        decide(1e-5).candidates[0].spectral_efficiency
        < decide(0.1).candidates[0].spectral_efficiency
    )


def test_offsets_limits_and_modulation_sets(adapter):
    usual = single(adapter, 12)
    assert single(adapter, 12, bmdr_offset=0.1).mcs_index > usual.mcs_index
    assert single(adapter, 12, bmdr_offset=-0.1).mcs_index < usual.mcs_index
    assert single(adapter, 12, max_mcs=5).mcs_index == 5
    assert single(adapter, 12, modulation_orders=[2]).mcs_index == 9
    for limit in ({"min_mcs": 26}, {"fixed_mcs": 26}):
        grant = single(adapter, 12, **limit)
        assert (grant.mcs_index, grant.target_met, grant.predicted_bler > 0.99) == (26, False, True)
    assert single(adapter, 12, fixed_mcs=0).mcs_index == 0


def test_an_effective_rate_above_095_is_never_granted_and_never_promised(adapter):
    tiny, h = Allocation(1, 4, 12), ChannelEstimate(np.ones((1, 1, 1)), 1e-4)
    assert transport_block(tiny, STANDARD_TABLES["qam64"][28], 1).effective_rate > 0.95
    assert adapter.select_mcs(h, tiny, [Ue(1)]).grants[0].mcs_index < 28
    forced = adapter.select_mcs(h, tiny, [Ue(1, fixed_mcs=28, bmdr_offset=1.0)]).grants[0]
    assert (forced.mcs_index, forced.target_met) == (28, False)
    assert forced.predicted_bler == pytest.approx(1)


def test_a_code_block_that_sees_only_a_faded_part_of_the_band_holds_the_mcs_down(adapter):
    gains = np.where(np.arange(270) < 135, 3.0, 30.0)
    halves, mixed = gains[:, None, None], gains.reshape(2, -1).T.reshape(-1, 1, 1)
    apart, together = (
        select(adapter, h, prbs=270, detectors=["lmmse"]).grants[0] for h in (halves, mixed)
    )
    errors = [
        count_block_errors(
            detect_lmmse, halves, Allocation(270), [(mcs, 1)], 4, np.random.default_rng(0)
        )
        for mcs in (STANDARD_TABLES["qam256"][grant.mcs_index] for grant in (apart, together))
    ]
    assert errors == [0, 4]


@pytest.mark.parametrize("detector", ["lmmse", "kbest32", "kbest32-plain"])
def test_the_joint_search_comes_close_to_an_exhaustive_one(adapter, detector):
    found, best, paper = 0, 0, 0
    for seed in range(6):
        h = rayleigh(seed, 6, 3, 3, 6 + 3 * seed)
        options = [
            select(
                adapter,
                h,
                [Ue(i, 1, "qam256", [m]) for i, m in enumerate(orders)],
                detectors=[detector],
            )
            for orders in itertools.product((2, 4, 6, 8), repeat=3)
        ]
        feasible = [one for one in options if all(grant.target_met for grant in one.grants)]
        best += max(one.candidates[0].spectral_efficiency for one in feasible)
        found += select(adapter, h, detectors=[detector]).candidates[0].spectral_efficiency
        paper += (
            select(adapter, h, detectors=[detector], search="algorithm2")
            .candidates[0]
            .spectral_efficiency
        )
    assert 0.995 * best <= found <= best + 1e-9
    assert paper <= found + 1e-9


def test_a_grant_is_judged_under_the_groups_final_modulations(adapter):
    h = rayleigh(3, 24, 4, 4, 14) * [0.2, 1, 1, 3]
    decision = select(adapter, h, detectors=["kbest32-plain"])
    fixed = [Ue(g.ue_id, mcs_table="qam256", fixed_mcs=g.mcs_index) for g in decision.grants]
    again = select(adapter, h, fixed, detectors=["kbest32-plain"])
    assert [g.bmdr for g in again.grants] == pytest.approx(
        [g.bmdr for g in decision.grants], abs=1e-5
    )


def test_detector_selection():
    adapter, hard = LinkAdapter(), rayleigh(2, 24, 4, 4, 12)
    assert select(adapter, hard).detector == "kbest32"
    assert select(adapter, hard, efficiency_weight=0).detector == "lmmse"
    assert select(adapter, rayleigh(2, 24, 16, 4, 30)).detector == "lmmse"  # both reach the top
    assert select(LinkAdapter(costs={"lmmse": 99}), hard, efficiency_weight=0).detector == "kbest32"
    # Equation (12) changes its mind where the two terms balance.
    linear, kbest = (one.spectral_efficiency for one in select(adapter, hard).candidates)
    gain, extra_cost = (kbest - linear) / (4 * 8 * 948 / 1024), 1 - 1 / 4
    turn, priced = extra_cost / (gain + extra_cost), LinkAdapter(costs={"kbest32": 4})
    assert select(priced, hard, efficiency_weight=turn - 0.01).detector == "lmmse"
    assert select(priced, hard, efficiency_weight=turn + 0.01).detector == "kbest32"


def test_a_detector_that_cannot_serve_the_group_is_left_out_unless_named(adapter):
    assert len(select(adapter, rayleigh(0, 4, 16, 8)).candidates) == 5
    h = rayleigh(0, 4, 32, 16)
    assert [one.detector for one in select(adapter, h).candidates] == ["lmmse", "zf"]
    with pytest.raises(InvalidInputError, match="detectors: kbest32 serves up to 8 layers, not 16"):
        select(adapter, h, detectors=["lmmse", "kbest32"])


def test_custom_mcs_tables():
    adapter = LinkAdapter(mcs_tables={"mine": [(6, 700), (2, 100), (4, 512.5)]})
    assert [single(adapter, snr_db, mcs_table="mine").mcs_index for snr_db in (-20, 10, 20)] == [
        1,
        2,
        0,
    ]
    for bad in ({"qam64": [(2, 100)]}, {"a": []}, {"a": [(3, 100)]}, {"a": [(2, 0.5)]}):
        with pytest.raises(InvalidInputError, match="mcs_tables"):
            LinkAdapter(mcs_tables=bad)


@pytest.mark.parametrize("scale", [1e-9, 1e-150, 1e100])
def test_the_absolute_scale_does_not_matter(adapter, scale):
    h = rayleigh(4, 24, 8, 4, 5).astype(complex)
    assert indices(select(adapter, h * scale, noise=scale**2)) == indices(select(adapter, h))


@pytest.mark.parametrize("layers", [1, 4, 8])
def test_every_high_snr_gives_the_top_mcs(adapter, layers):
    for snr_db in (25, 30, 35, 40, 45, 60, 100):
        assert indices(select(adapter, rayleigh(4, 24, 16, layers, snr_db))) == [[27] * layers] * 5


def test_almost_no_noise_gives_the_top_mcs_and_is_flagged(adapter):
    decision = select(adapter, rayleigh(4, 24, 8, 4), noise=1e-30)
    assert indices(decision) == [[27] * 4] * 5
    assert decision.out_of_range
    assert not select(adapter, rayleigh(4, 24, 8, 4, 10)).out_of_range


@pytest.mark.parametrize("noise", [0.1, 1e-30])
def test_identical_columns_get_grants_that_decode(adapter, noise):
    h, rng = rayleigh(5, 24, 16, 3), np.random.default_rng(0)
    h[..., 1] = h[..., 0]
    for candidate in select(adapter, h, noise=noise).candidates:
        assert candidate.grants[2].mcs_index >= 15
        met = [grant.target_met for grant in candidate.grants]
        if candidate.detector == "zf":
            assert met == [False, False, True]
        else:
            assert all(met) or candidate.out_of_range
        grants = [(STANDARD_TABLES["qam256"][grant.mcs_index], 1) for grant in candidate.grants]
        detect, whitened = find_detector(candidate.detector).detect, h / max(noise, 1e-3) ** 0.5
        assert count_block_errors(detect, whitened, Allocation(24), grants, 8, rng)[met].max() <= 2


def test_a_silent_ue_gets_the_most_robust_mcs_and_the_others_are_served(adapter):
    h = rayleigh(6, 24, 16, 4, 5) * [1, 0, 1, 1]
    for candidate in select(adapter, h).candidates:
        assert [grant.target_met for grant in candidate.grants] == [True, False, True, True]
        assert (candidate.grants[1].mcs_index, candidate.grants[1].bmdr < 1e-3) == (0, True)
        assert candidate.grants[0].mcs_index >= 10
    decision = select(adapter, np.zeros((3, 4, 2)))
    assert indices(decision) == [[0, 0]] * 5
    assert not any(grant.target_met for grant in decision.grants)


def test_outside_the_training_range_no_gain_over_lmmse_is_claimed(adapter):
    h = rayleigh(7, 24, 2, 3, 90)
    ues = [Ue(i, fixed_mcs=3) for i in range(3)]
    linear = awgn_bmdr(2, 10 * np.log10(lmmse_sinr(gram_matrix(h))[:, 0])).mean()
    inside = select(adapter, h * 10 ** (-65 / 20), ues).candidates
    assert inside[1].grants[0].bmdr > linear + 0.15
    *others, forced = select(adapter, h, ues).candidates
    assert (forced.detector, forced.grants[0].bmdr < linear) == ("zf", True)
    for candidate in others:
        assert candidate.out_of_range
        assert linear - 0.05 < candidate.grants[0].bmdr <= linear + 1e-4


def test_whitening_by_covariances_equals_whitening_by_hand(adapter):
    h, mix = rayleigh(8, 6, 4, 2, 15), rayleigh(9, 6, 4, 4)
    noise, error = (
        mix @ mix.conj().swapaxes(1, 2) + np.eye(4),
        np.outer(h[0, :, 0], h[0, :, 0].conj()) / 50,
    )

    def bmdr(channel):
        grants = adapter.select_mcs(
            channel, Allocation(6), [Ue(0, fixed_mcs=20), Ue(1, fixed_mcs=20)]
        ).grants
        return [grant.bmdr for grant in grants]

    def by_hand(covariance):
        return pytest.approx(
            bmdr(ChannelEstimate(np.linalg.solve(np.linalg.cholesky(covariance), h), 1)), abs=1e-5
        )

    base = ChannelEstimate(h, noise_covariance=noise)
    assert bmdr(base) == by_hand(noise)
    assert bmdr(replace(base, error_covariance=error)) == by_hand(noise + error)
    assert bmdr(replace(base, error_power=2.0)) == by_hand(noise + 2 * np.eye(4))
    assert bmdr(ChannelEstimate(h, 3.0, error_covariance=error)) == by_hand(3 * np.eye(4) + error)
    assert bmdr(ChannelEstimate(h, 3.0, error_power=1.0)) == by_hand(4 * np.eye(4))
    assert bmdr(ChannelEstimate(h, 3.0, error_covariance=np.zeros((4, 4)))) == by_hand(
        3 * np.eye(4)
    )
