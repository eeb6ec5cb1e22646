from pathlib import Path

import numpy as np
import pytest

from helpers import rayleigh, run_cli
from linkadapt import (
    Allocation,
    ChannelEstimate,
    Codebook,
    Feedback,
    InvalidInputError,
    LinkAdapter,
    Receiver,
    SrsReport,
    SrsSource,
    Ue,
)
from linkadapt.model.bundle.loading import load_bundle
from linkadapt.server.settings import Settings, load_settings

ROOT = Path(__file__).parents[2]
PRBS = Allocation(12)


@pytest.fixture(scope="module")
def oai():
    return LinkAdapter(preset="oai")


def channel(layers, snr_db):
    return ChannelEstimate(rayleigh(0, 12, 4, layers, snr_db), 1.0)


def report(snr_db, ports):
    return SrsReport.of(rayleigh(0, 1, 4, ports, snr_db).repeat(PRBS.num_prbs, axis=0), slot=0)


def what_oai_runs(grants):
    (order,) = {grant.modulation_order for grant in grants}
    return "ml" if sum(grant.num_layers for grant in grants) == 2 and order <= 6 else "lmmse"


@pytest.mark.parametrize("layers", [[1], [2], [1, 1], [3], [2, 1], [4], [1, 1, 1, 1]])
@pytest.mark.parametrize("efficiency_weight", [1.0, 0.0])
def test_oai_gets_only_the_detector_that_it_would_run(oai, layers, efficiency_weight):
    ues = [Ue(ue, own, "qam256") for ue, own in enumerate(layers)]
    orders = set()
    for snr_db in range(-24, 40, 3):
        given = channel(sum(layers), snr_db)
        decision = oai.select_mcs(given, PRBS, ues, efficiency_weight=efficiency_weight)
        for one in (decision, *decision.candidates):
            assert one.detector == what_oai_runs(one.grants)
        assert all(grant.target_met or grant.mcs_index == 0 for grant in decision.grants)
        orders.add(decision.grants[0].modulation_order)
    assert orders == {2, 4, 6, 8}


def test_the_detector_follows_the_rank_that_is_chosen(oai):
    seen = set()
    for snr_db in (-12, 10, 35):
        for ports in (2, 4):
            source = SrsSource(report(snr_db, ports), codebook=Codebook(coherence="full"))
            decision = oai.select_mcs(None, PRBS, [Ue(0, 1, "qam256", srs=source)], min_prbs=4)
            assert decision.detector == what_oai_runs(decision.grants)
            seen.add((decision.grants[0].num_layers, decision.detector))
    assert seen >= {(1, "lmmse"), (2, "ml"), (2, "lmmse"), (4, "lmmse")}


def test_a_batch_and_the_abstraction_follow_each_groups_modulation(oai):
    h = np.stack([rayleigh(0, 12, 4, 2, snr_db) for snr_db in (-20, 6, 28)])
    decisions = oai.select_batch(h, PRBS, [Ue(0, 2, "qam256")])
    assert decisions.detector == ("ml", "ml", "lmmse")
    given = {"layers_per_ue": [2], "mcs_table": "qam256"}
    together = oai.predict_links(h, PRBS, decisions.mcs_index, **given)
    np.testing.assert_allclose(together.bmdr, decisions.bmdr, atol=1e-4)


@pytest.mark.parametrize(("snr_db", "detector"), [(10, "ml"), (26, "lmmse")])
def test_transmissions_that_we_did_not_grant_teach_their_own_detector(snr_db, detector):
    adapter = LinkAdapter(preset="oai")
    adapter.store_srs([report(snr_db, 2)])
    first = adapter.select_mcs(None, PRBS, [Ue(0, 2, "qam256")])
    assert first.detector == detector
    (before,) = first.grants
    mcs = before.mcs_index
    sent = {"used_mcs": mcs, "used_allocation": PRBS, "mcs_table": "qam256", "num_layers": 2}
    assert adapter.report_feedback([Feedback(0, 0, "nack", **sent) for _ in range(8)]) == 8
    (after,) = adapter.select_mcs(None, PRBS, [Ue(0, 2, "qam256", fixed_mcs=mcs)]).grants
    assert after.predicted_bler > before.predicted_bler + 0.1


@pytest.mark.parametrize(
    ("ues", "detectors", "message"),
    [
        ([Ue(0)], ["ml"], "runs ml on 2 layers up to 64QAM and on nothing else, so ml cannot"),
        ([Ue(0, 2)], ["lmmse"], "so lmmse cannot"),
        ([Ue(0, 2, "qam256", fixed_mcs=25)], ["ml"], "so ml cannot"),
        ([Ue(0, fixed_mcs=0), Ue(1, fixed_mcs=20)], [], "one modulation order"),
        ([Ue(ue, 1, "qam256", transform_precoding=True) for ue in (0, 1)], [], "ml cannot serve"),
    ],
)
def test_a_group_that_oai_would_detect_otherwise_is_refused(oai, ues, detectors, message):
    given = channel(sum(ue.num_layers for ue in ues), 10)
    with pytest.raises(InvalidInputError, match=message):
        oai.select_mcs(given, PRBS, ues, detectors=detectors)


@pytest.mark.parametrize("detector", ["lmmse", "kbest32"])
def test_common_order_gives_the_best_single_modulation(detector):
    given = ChannelEstimate(rayleigh(0, 12, 4, 2) * np.float32([1.5, 8]), 1.0)
    free = LinkAdapter(detectors=[detector])

    def bits(adapter, orders=()):
        ues = [Ue(ue, modulation_orders=orders) for ue in (0, 1)]
        grants = adapter.select_mcs(given, PRBS, ues).grants
        return [grant.tbs_bits * grant.target_met for grant in grants]

    each_order = [bits(free, [order]) for order in (2, 4, 6)]
    shared = bits(Settings(detectors=(detector,), common_order=True).adapter())
    assert shared == max(filter(all, each_order), key=sum)
    assert sum(shared) < sum(bits(free))


def test_oais_curves_are_those_of_tables_import_and_yield_to_a_bundles_own(tmp_path, bundle):
    curves = ROOT / "tests" / "benchmarks" / "oai" / "awgn.csv"
    assert run_cli("tables", "import", curves, "--out", tmp_path / "oai") == 0
    applied = Settings(preset="oai").configuration().bundle
    assert (
        applied.table.stored.corrections == load_bundle(tmp_path / "oai").table.stored.corrections
    )
    assert applied.version != bundle.version
    assert applied.tuning == bundle.tuning
    assert run_cli("tables", "import", ROOT / "examples/decoder_curves.csv", "--out", tmp_path) == 0
    kept = Settings(preset="oai", models=tmp_path).configuration().bundle
    assert kept.table.stored == load_bundle(tmp_path).table.stored


def test_settings_go_over_a_preset(tmp_path, monkeypatch):
    ocudu = load_settings(ROOT / "examples" / "ocudu.toml")
    assert (ocudu.detectors, ocudu.receiver) == (("zf",), Receiver("filter", 1, evm_percent=2))
    (path := tmp_path / "a.toml").write_text('detectors = ["ep"]\n[receiver]\nevm-percent = 0')
    monkeypatch.setenv("LINKADAPT_PRESET", "ocudu")
    settings = load_settings(path)
    assert (settings.detectors, settings.receiver) == (("ep",), Receiver("filter"))
    assert load_settings(preset="oai").common_order
    assert not load_settings(preset="oai", common_order=False).common_order
    named = load_settings(preset="oai", detectors="lmmse,kbest32")
    assert named.adapter().detectors == ("lmmse", "kbest32")
    assert LinkAdapter(preset="ocudu").detectors == ("zf",)
    monkeypatch.setenv("LINKADAPT_PRESET", "aerial")
    for load in (load_settings, lambda: LinkAdapter(preset="aerial")):
        with pytest.raises(InvalidInputError, match=r"preset: .*ocudu.*oai"):
            load()
