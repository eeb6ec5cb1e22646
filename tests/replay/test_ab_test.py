"""`map_share`: who gets maps, what each side delivers, and the gain that a recording gives."""

from itertools import chain

import numpy as np
import pytest

from linkadapt import Allocation, Client, Feedback, InvalidInputError, Ue
from linkadapt.maps.turns import TURN_SLOTS, Turns
from linkadapt.offline.live_cell.air import Drop, draw_air
from linkadapt.server.settings import Settings, load_settings
from replaying import replay
from serving import local_stream, metric, new_handlers, serving
from troubled_cell import Fault, bits_per_block, by_the_rival, with_a_share_of_maps

BAND, UES = Allocation(24), range(10)


def run_cell(stream, slots, sinr_db=lambda slot: 12.0):
    """Each UE's lookups, [slots, UEs]. The scheduler's own rule is MCS 5."""
    stream.follow([Ue(ue) for ue in UES], BAND)
    found = []
    for slot in slots:
        found.append([stream.lookup(ue, slot + 8) for ue in UES])
        feedback = [Feedback(0, ue, "ack", 0, 5, sinr_db(slot), slot, BAND) for ue in UES]
        stream.send(slot, feedback=feedback)
        assert not stream.receive().errors
    return found


@pytest.mark.parametrize("share", [0, 0.3, 0.8, 1])
def test_a_ue_has_maps_in_its_own_turns_alone(share):
    slots = range(0, 12 * TURN_SLOTS, 20)
    with local_stream(new_handlers(Settings(map_share=share)), 3) as stream:
        has_map = np.array([list(map(bool, row)) for row in run_cell(stream, slots)])
    is_its_turn = np.array(
        [[Turns(share, 3, ue).has_maps(slot + 8) for ue in UES] for slot in slots]
    )
    assert not (has_map & ~is_its_turn).any()
    assert (has_map != is_its_turn).mean() < 0.01
    assert has_map.mean() == pytest.approx(share, abs=0.1)


def rising_db(slot):
    return 5 + slot / 300


def test_the_other_side_teaches_and_the_metrics_tell_them_apart():
    slots = range(0, 4 * TURN_SLOTS, 20)
    with serving(map_share=0.5) as (server, _), Client(server.address) as client:
        with client.stream(3) as stream:
            found = run_cell(stream, slots, rising_db)
        slots = slots[1:]  # The first message's feedback comes before its `follow`.
        mapped = sum(Turns(0.5, 3, ue).has_maps(slot) for ue in UES for slot in slots)
        for side, count in (("maps", mapped), ("host", len(UES) * len(slots) - mapped)):
            assert metric(server, "linkadapt_side_blocks_total", side=side, outcome="ack") == count
            spent_res = metric(server, "linkadapt_side_spent_resource_elements_total", side=side)
            bits = metric(server, "linkadapt_side_delivered_bits_total", side=side)
            assert (spent_res, bits) == (count * BAND.data_res, count * 2792)
    with local_stream(new_handlers(Settings()), 3) as stream:
        always = run_cell(stream, [0, *slots], rising_db)
    pairs = zip(chain(*found), chain(*always), strict=True)
    gaps = [
        abs(ours.mcs_index - other.mcs_index)
        for ours, other in pairs
        if ours and not (ours.is_probe or other.is_probe)
    ]
    assert np.mean(gaps) < 0.5


def test_the_share_is_from_0_to_1():
    with pytest.raises(InvalidInputError, match="map_share"):
        load_settings(map_share=50)


def test_a_recording_gives_the_gain_of_two_separate_runs(tmp_path):
    air = draw_air(Drop(5))
    host = by_the_rival(air, Fault())
    with_a_share_of_maps(air, host, 0, tmp_path / "shadow")
    maps = with_a_share_of_maps(air, host, 1, tmp_path / "maps")
    with_a_share_of_maps(air, host, 0.5, tmp_path / "both")
    outputs = replay(tmp_path / "both")
    test = outputs.json["ab_test"]
    for is_first, (low, high) in (
        (True, outputs.json["gain_interval"]),
        (False, test["gain_after_harq_interval"]),
    ):
        assert low <= bits_per_block(maps, is_first) / bits_per_block(host, is_first) <= high
        assert high - low < 0.3
    assert test["maps"]["transmissions"] + test["host"]["transmissions"] > 0.99 * len(maps)
    assert "the replay gives the same" in outputs.verdict

    in_shadow = replay(tmp_path / "shadow").json
    assert (in_shadow["recording"]["maps"], in_shadow["ab_test"]) == (0, None)
    gain = bits_per_block(maps, True) / bits_per_block(host, True)
    assert in_shadow["estimated_gain"] == pytest.approx(gain, abs=0.05)
    assert "linkadapt chose most of its MCS" in replay(tmp_path / "maps").verdict
