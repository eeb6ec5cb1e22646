import json
from itertools import pairwise

import numpy as np
import pytest

from helpers import run_cli
from linkadapt import BundleError, ChannelEstimate, Feedback, LinkAdapter, Ue
from linkadapt.cell.cells import Cells
from linkadapt.cell.quota import StateLimits
from linkadapt.configuration import Configuration
from linkadapt.engine import Engine
from linkadapt.model.bundle.loading import load_bundle
from linkadapt.offline.live_cell.air import NUM_UES, Drop, draw_air
from linkadapt.offline.live_cell.ours import Ours, same_groups_as
from linkadapt.offline.live_cell.rival import Rival, RivalSettings
from linkadapt.offline.live_cell.run import MAX_ROUNDS, Outcome, geometric_mean_bits, run
from linkadapt.offline.tuning.replay import Replayable, replay
from linkadapt.offline.tuning.trace import Trace, mark_feedback, rows_without_srs
from scripted import ALLOCATION, flat


@pytest.fixture(scope="module")
def configuration(bundle):
    return Configuration(bundle, ["lmmse"], {}, {})


def test_the_job_writes_a_tuning_that_serves(bundle, tmp_path, here):
    assert run_cli("tune", "--out", tmp_path / "out", "--size", "quick", "--seed", 3, *here) == 0
    tuning = load_bundle(tmp_path / "out").tuning
    assert (tuning.provenance.seed, tuning.provenance.command[:14]) == (3, "linkadapt tune")
    assert tuning.numbers != bundle.tuning.numbers
    channel = ChannelEstimate(flat(12), 1.0)
    assert (
        LinkAdapter(tmp_path / "out").select_mcs(channel, ALLOCATION, [Ue(1)]).grants[0].target_met
    )


def test_the_shipped_tuning_is_the_jobs(bundle):
    assert bundle.manifest.tuning.provenance.command.startswith(
        "linkadapt tune --out models --size full"
    )


@pytest.mark.parametrize(
    ("numbers", "message"),
    [
        ({"loop.jump_rate": 2.0}, "needs loop.jump_rate from"),
        ({"x": 1.0}, "the unknown number 'x'"),
    ],
)
def test_a_wrong_number_is_named(bundle_copy, numbers, message):
    manifest = json.loads((path := bundle_copy / "manifest.json").read_text())
    manifest["tuning"]["numbers"] |= numbers
    path.write_text(json.dumps(manifest))
    with pytest.raises(BundleError, match=message):
        load_bundle(bundle_copy)


def test_a_replay_grants_what_the_service_does(configuration):
    slots, rng = np.arange(0, 1000, 5), np.random.default_rng(0)
    rows = rows_without_srs(slots.tolist(), 0, ALLOCATION.num_prbs)
    snr_db = 12 + 3 * np.sin(slots / 60)
    rows["true_db"][:], rows["sinr_db"][:], rows["has_sinr"][:] = snr_db[:, None], snr_db + 1, True
    mark_feedback(rows, slots, 5, rng)
    played, _ = replay(
        Replayable.of(Trace(rows, "qam64", 0.1), configuration), configuration.link_model
    )
    loop, granted = LinkAdapter(detectors=["lmmse"]), []
    for (slot, sinr_db, sent), (next_slot, *_) in pairwise(
        zip(slots.tolist(), snr_db + 1, played, strict=True)
    ):
        told = {"used_mcs": int(sent.mcs), "used_allocation": ALLOCATION} if slot else {}
        loop.report_feedback(
            [
                Feedback(
                    0, 1, "ack" if sent.result.ack else "nack", sinr_db=sinr_db, slot=slot, **told
                )
            ]
        )
        granted.append(
            loop.select_mcs(None, ALLOCATION, [Ue(1)], slot=next_slot).grants[0].mcs_index
        )
    assert np.mean(abs(granted - played["mcs"][1:])) < 0.4


def test_the_live_cell_is_seeded_keeps_its_rules_and_we_beat_its_rival(configuration):
    air = draw_air(Drop(5, scenario="uma", uplink_slots=500))
    log = run(air, Rival(air, RivalSettings()))
    short = air._replace(h=air.h[:30])
    assert run(short, Rival(short, RivalSettings())) == run(short, Rival(short, RivalSettings()))
    assert len({(sent.uplink_slot, sent.grant.ue) for sent in log}) == len(log)
    assert {sent.harq_round for sent in log} <= set(range(MAX_ROUNDS))
    assert {sent.grant.ue for sent in log} == set(range(NUM_UES))
    ours = run(air, Ours(air, Engine(configuration, Cells(StateLimits())), same_groups_as(log)))
    theirs, mine = Outcome.of(air, log), Outcome.of(air, ours)
    assert mine.bler <= 0.11
    assert geometric_mean_bits([mine]) > geometric_mean_bits([theirs])
