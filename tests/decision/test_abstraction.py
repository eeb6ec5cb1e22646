import numpy as np
import pytest

from helpers import rayleigh, run_cli
from linkadapt import Allocation, ChannelEstimate, Client, InvalidInputError, Ue
from linkadapt.model.bundle.loading import load_bundle
from linkadapt.model.curves.sinr_mapping import effective_sinr_db
from linkadapt.nr.mcs import STANDARD_TABLES
from linkadapt.offline.link.detectors import find_detector
from linkadapt.offline.link.slot import count_block_errors

DETECTORS = ["lmmse", "kbest32", "kbest32-plain", "ep"]
MAPPINGS = ["eesm", "miesm", "cesm", "lesm"]
H = rayleigh(0, 40 * 24, 4, 3, 8).reshape(40, 24, 4, 3)


@pytest.mark.parametrize("detector", DETECTORS)
def test_a_grants_promise_is_the_abstractions_prediction(adapter, detector):
    given = ChannelEstimate(H[0], 1.0), Allocation(100)
    grants = adapter.select_mcs(
        *given, [Ue(1, 2, target_bler=0.9), Ue(2)], detectors=[detector]
    ).grants
    ues = [Ue(1, 2, fixed_mcs=grants[0].mcs_index), Ue(2, fixed_mcs=grants[1].mcs_index)]
    for grant, link in zip(
        grants, adapter.predict_link(*given, ues, detector=detector), strict=True
    ):
        assert (link.ue_id, link.tbs_bits) == (grant.ue_id, grant.tbs_bits)
        assert (link.bmdr, link.bler) == pytest.approx((grant.bmdr, grant.predicted_bler), rel=1e-2)
        assert link.code_block_error_rate <= link.bler


@pytest.mark.parametrize(
    "options", [{"detector": d} for d in DETECTORS] + [{"mapping": m} for m in MAPPINGS]
)
def test_many_groups_at_once_equal_one_at_a_time(adapter, options):
    rng = np.random.default_rng(1)
    mcs, noise = rng.integers(8, 22, (40, 2)), rng.uniform(0.5, 2, 40)
    many = adapter.predict_links(
        H, Allocation(24), mcs, noise_power=noise, layers_per_ue=[1, 2], **options
    )
    for group in (0, 17, 39):
        ues = [Ue(0, 1, fixed_mcs=mcs[group, 0]), Ue(1, 2, fixed_mcs=mcs[group, 1])]
        one = adapter.predict_link(
            ChannelEstimate(H[group], noise[group]), Allocation(24), ues, **options
        )
        assert many.bler[group] == pytest.approx([link.bler for link in one], abs=1e-3)
        assert many.bmdr[group] == pytest.approx([link.bmdr for link in one], abs=1e-5)
    assert 0.05 < many.bler.mean() < 0.95


def test_sampled_acks_follow_the_bler_and_the_callers_generator(adapter):
    links = adapter.predict_links(H, Allocation(2), [12, 13, 14])
    rng = np.random.default_rng(0)
    acks = np.array([links.sample_acks(rng) for _ in range(4000)])
    np.testing.assert_allclose(acks.mean(0), 1 - links.bler, atol=0.03)
    np.testing.assert_allclose((acks * links.tbs_bits).mean(0), links.expected_bits, atol=25)
    assert (links.sample_acks(np.random.default_rng(0)) == acks[0]).all()


@pytest.mark.parametrize(
    ("options", "tolerance_db"),
    [({"detector": "lmmse"}, 0.2), ({"detector": "kbest32"}, 0.4), ({"mapping": "eesm"}, 0.4)],
)
def test_the_predicted_waterfall_lies_where_real_decoding_has_it(adapter, options, tolerance_db):
    gains_db, allocation = np.arange(-10, 10, 0.02), Allocation(24, 5)
    sweep = H[3] * 10 ** (gains_db / 20)[:, None, None, None]
    bler = adapter.predict_links(sweep, allocation, [14] * 3, **options).bler[:, 0]
    at_db, grants = gains_db[np.argmax(bler < 0.1)], [(STANDARD_TABLES["qam64"][14], 1)] * 3
    detect, rng = find_detector(options.get("detector", "lmmse")).detect, np.random.default_rng(0)
    below, above = (
        count_block_errors(detect, H[3] * 10 ** (gain_db / 20), allocation, grants, 160, rng)[0]
        for gain_db in (at_db - tolerance_db, at_db + tolerance_db)
    )
    assert above < 16 < below


def test_the_mappings_follow_their_formulas():
    sinr = np.array([1.0, 15.0])
    linear = {name: 10 ** (effective_sinr_db(name, sinr, 4, 2.0) / 10) for name in MAPPINGS}
    assert linear["eesm"] == pytest.approx(-2 * np.log((np.exp(-0.5) + np.exp(-7.5)) / 2))
    assert (linear["cesm"], linear["lesm"]) == pytest.approx((np.sqrt(32) - 1, np.sqrt(15)))
    for name in MAPPINGS:
        assert effective_sinr_db(name, np.full(3, 100.0), 8, 0.1) == pytest.approx(20)


def test_predict_link_over_the_wire(server, adapter):
    given = ChannelEstimate(H[0], 1.0), Allocation(24), [Ue(i, fixed_mcs=14) for i in range(3)]
    with Client(server.address) as client:
        for options in ({}, {"detector": "kbest32"}, {"mapping": "eesm"}):
            assert client.predict_link(*given, **options) == adapter.predict_link(*given, **options)
        with pytest.raises(InvalidInputError, match=r"ues\[0\].fixed_mcs: is missing"):
            client.predict_link(*given[:2], [Ue(0, 3)])
        with pytest.raises(InvalidInputError, match="mapping: eesm is for the SINR of lmmse only"):
            client.predict_link(*given, detector="kbest32", mapping="eesm")
        with pytest.raises(InvalidInputError, match="detector: 'ep' is unknown"):
            client.predict_link(*given, detector="ep")


@pytest.mark.parametrize(
    ("change", "field"),
    [
        ({"h": H[0]}, "h"),
        ({"h": H * np.nan}, "h"),
        ({"layers_per_ue": [2, 2]}, "h"),
        ({"mcs": [1, 2]}, "mcs"),
        ({"mcs": [1, 2, 29]}, "mcs"),
        ({"mcs": [1, 2, -1]}, "mcs"),
        ({"mcs": [1, 2, 3.5]}, "mcs"),
        ({"noise_power": -3}, "noise_power"),
        ({"noise_power": [1, 2]}, "noise_power"),
        ({"mcs_table": "x"}, "mcs_table"),
        ({"mapping": "rbir"}, "mapping"),
    ],
)
def test_bad_input_to_the_vectorised_call_names_its_field(adapter, change, field):
    with pytest.raises(InvalidInputError) as caught:
        adapter.predict_links(**{"h": H, "allocation": Allocation(24), "mcs": [1, 2, 3], **change})
    assert caught.value.field == field


def test_the_eesm_job_finds_betas_like_the_shipped_ones(bundle, tmp_path, here):
    assert (
        run_cli("tables", "eesm", "--size", "quick", "--seed", 2, "--out", tmp_path / "b", *here)
        == 0
    )
    quick, full = (
        [b.beta for b in one.manifest.eesm.betas] for one in (load_bundle(tmp_path / "b"), bundle)
    )
    assert quick != full
    assert np.median(abs(np.log(quick) - np.log(full))) < 0.3
    assert full[0] < 3 < 100 < full[-1]
