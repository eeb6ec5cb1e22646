import pytest
from linkadapt.learning.learnt import MAX_DETECTOR_NAMES, LearntCell, LearntUe
from linkadapt.learning.stored import OUTER_LOOP
from linkadapt.learning.tracker import Tracker
from linkadapt.learning.ue_table import StateLimits
from linkadapt.request.configuration import Configuration
from linkadapt.request.feedback import FeedbackEntry, as_records, entry_of
from linkadapt.request.group import GroupRequest, given_estimate

from helpers import rayleigh
from linkadapt import Allocation, ChannelEstimate, LimitError, Ue
from linkadapt.channel.estimation_error import Pilots, ReceiverLaw
from linkadapt.channel.receiver import Receiver
from linkadapt.channel.srs import Layout, read_report
from linkadapt.engine import Engine, Slot
from linkadapt.learning import history, in_flight

RECEIVER = ReceiverLaw.of(Receiver())


class Bench:
    """An engine with a clock that the test moves."""

    def __init__(self, bundle, **limits):
        self.now, self._configuration = 0.0, Configuration(bundle, ["lmmse"], {}, {})
        self.tracker = Tracker(StateLimits(**limits), lambda: self.now)

    def request(self, cell_id, *ue_ids, slot=4, offset=None):
        plan = self._configuration.plan(Allocation(1), [Ue(ue) for ue in ue_ids], (), 1.0, None)
        channel = ChannelEstimate(rayleigh(0, 1, 4, len(ue_ids), 5), 1.0, slot=0)
        pilots = Pilots.of(Allocation(1))
        estimate = given_estimate(channel, plan, pilots, slot)
        return GroupRequest(
            plan, cell_id, slot, 0, pilots, ue_ids, [offset] * len(ue_ids), estimate
        )

    def select(self, *arguments, **options):
        slot = Slot([self.request(*arguments, **options)])
        return Engine(self.tracker, RECEIVER).run(slot).only_group().decision_id

    def nack(self, cell_id, decision_id, *ue_ids):
        entries = [FeedbackEntry(decision_id, ue, ack=False) for ue in ue_ids]
        return self.tracker.learn(
            cell_id, as_records(entries), self._configuration.candidates
        ).count_or_refusal()


def test_requests_without_slots_or_feedback_keep_no_ue(bundle):
    bench = Bench(bundle, max_cells=1, max_ues=1)
    for cell_id in range(5):
        bench.select(cell_id, 1, 2, slot=None, offset=0.0)
        bench.select(cell_id, 1, 2, slot=None)
    assert bench.tracker.sizes() == (0, 0, 0)


def test_a_request_past_a_limit_keeps_none_of_its_ues(bundle):
    bench = Bench(bundle, max_cells=2, max_ues=4)
    bench.select(0, 1, 2), bench.select(1, 1)
    with pytest.raises(LimitError, match="max_cells, 2"):
        bench.select(2, 1)
    with pytest.raises(LimitError, match="max_ues, 4"):
        bench.select(1, 1, 2, 3)
    waiting = bench.select(1, 2, 3, slot=None)
    assert bench.tracker.sizes() == (2, 3, 0)
    assert bench.nack(1, waiting, 2, 3) == 1
    with pytest.raises(LimitError, match="max_ues, 4"):
        bench.nack(1, waiting, 3)
    assert bench.tracker.release(0, [1, 2]) == 2
    assert bench.nack(1, waiting, 2, 3) == 1
    assert bench.tracker.sizes() == (1, 3, 0)


def test_idle_ues_expire_and_make_room(bundle):
    bench = Bench(bundle, max_ues=2, expiry_seconds=10)
    old = bench.select(0, 1, 2)
    bench.now = 8
    bench.select(0, 2)
    bench.now = 16
    assert bench.nack(0, old, 1, 2) == 1
    bench.select(0, 3)
    assert set(bench.tracker.read_cell(0).ues) == {2, 3}
    bench.now = 30
    assert bench.tracker.sizes() == (0, 0, 0)


def test_grants_wait_for_feedback_within_bounds(bundle, monkeypatch):
    monkeypatch.setattr(in_flight, "MAX_GRANTS", 3)
    bench = Bench(bundle)
    ids = [bench.select(0, ue) for ue in range(4)]
    assert [bench.nack(0, ids[ue], ue) for ue in (0, 1)] == [0, 1]
    bench.now = in_flight.MAX_SECONDS + 1
    assert bench.nack(0, ids[2], 2) == 0


def test_stored_reports_are_bounded_in_bytes(bundle):
    tracker, matrix = Bench(bundle, max_srs_mib=1).tracker, b"\1" * (2 * 2 * 256 * 200)
    report = read_report(0, Layout(0, 2, 256, 200, prg_size=1, start_prb=0), matrix).at_snr(5.0)
    for _ in range(3):
        assert tracker.store_reports(0, [(1, report), (2, report)]) == 2
    with pytest.raises(LimitError, match="max_srs_mib, 1"):
        tracker.store_reports(0, [(3, report)])
    tracker.release(0, [1])
    assert tracker.sizes() == (1, 1, 2 * len(matrix))


def test_a_group_with_no_room_costs_its_slot_nothing_else(bundle):
    bench = Bench(bundle, max_ues=3)
    groups = [bench.request(0, *ue_ids) for ue_ids in ((1, 2), (3, 4), (2, 5))]
    first, refused, last = Engine(bench.tracker, RECEIVER).run(Slot(groups)).groups
    assert isinstance(refused, LimitError)
    assert (bench.nack(0, first.decision_id, 1, 2), bench.nack(0, last.decision_id, 2, 5)) == (2, 2)
    assert set(bench.tracker.read_cell(0).ues) == {1, 2, 5}


def test_a_refused_request_keeps_no_other_ue_alive(bundle):
    bench = Bench(bundle, max_ues=1, expiry_seconds=10)
    bench.select(0, 1)
    bench.now = 8
    with pytest.raises(LimitError):
        bench.select(0, 1, 2)
    bench.now = 11
    assert bench.tracker.sizes().ues == 0


def test_refused_feedback_keeps_no_other_ue_alive(bundle):
    bench = Bench(bundle, max_ues=1, expiry_seconds=10)

    def measure(*ue_ids):
        entries = [entry_of(0, ue, None, 0, None, 5.0, 7, None) for ue in ue_ids]
        return bench.tracker.learn(
            0, as_records(entries), bench._configuration.candidates
        ).count_or_refusal()

    assert measure(1) == 1
    bench.now = 9
    with pytest.raises(LimitError):
        measure(1, 2)  # a repeat, and a UE with no room
    bench.now = 11
    assert bench.tracker.sizes().ues == 0


def test_ues_that_only_pass_leave_no_rows_behind(bundle, monkeypatch):
    monkeypatch.setattr(in_flight, "MAX_GRANTS", 64)
    bench = Bench(bundle)
    ids = [bench.select(0, *range(ue, ue + 4), slot=None) for ue in range(0, 8000, 4)]
    assert len(bench.tracker._table.ues) <= 2048
    assert [bench.nack(0, ids[group], 4 * group) for group in (0, 1983, 1984)] == [0, 0, 1]


def test_the_table_grows_without_losing_anything_and_a_reused_row_starts_blank(bundle):
    bench = Bench(bundle)
    bench.nack(0, bench.select(0, 7), 7)
    before = bench.tracker.read_cell(0).ues[7]
    for ue in range(0, 1200, 4):
        bench.select(1, *range(ue, ue + 4))
    after = bench.tracker.read_cell(0).ues[7]
    assert after.offsets_db == before.offsets_db == {"lmmse": before.default_offset_db}
    assert OUTER_LOOP.to_bytes(after.loop.own) == OUTER_LOOP.to_bytes(before.loop.own)
    assert history.to_bytes(after.history) == history.to_bytes(before.history)
    in_flight_id = bench.select(0, 7)
    bench.tracker.release(0, [7])
    bench.tracker.keep(0, [7])
    assert bench.nack(0, in_flight_id, 7) == 0
    assert bench.tracker.read_cell(0).ues == {7: LearntUe({}, 0.0, 0)}


def test_imported_detector_names_are_bounded(bundle):
    tracker = Bench(bundle).tracker
    ues = {ue: LearntUe({f"d{ue}": 1.0}, 0.0, 0) for ue in range(MAX_DETECTOR_NAMES + 1)}
    with pytest.raises(LimitError, match="offsets_db"):
        tracker.write_cell(0, LearntCell(ues))
    assert tracker.sizes().ues == 0
    del ues[0]
    tracker.write_cell(0, LearntCell(ues))
    assert {ue: one.offsets_db for ue, one in tracker.read_cell(0).ues.items()} == {
        ue: pytest.approx(one.offsets_db) for ue, one in ues.items()
    }
