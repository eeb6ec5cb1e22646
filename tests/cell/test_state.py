import threading

import pytest

from helpers import rayleigh
from linkadapt import Allocation, ChannelEstimate, Feedback, Group, LimitError, Ue
from linkadapt.cell import cell, cells, in_flight
from linkadapt.cell.hand_over import LearntCell, LearntUe, read_ue, write_cell
from linkadapt.cell.quota import StateLimits
from linkadapt.cell.stored import write_history, write_loop
from linkadapt.checks import MAX_OTHER_DETECTORS
from linkadapt.configuration import Configuration
from linkadapt.engine import Engine, Slot
from linkadapt.slot.fields import FEEDBACK, SRS_REPORT
from linkadapt.slot.groups import read_group
from linkadapt.v1 import link_adaptation_pb2 as pb


class Bench:
    """An engine with a clock that the test moves."""

    def __init__(self, bundle, **limits):
        self.now = 0.0
        self.cells = cells.Cells(StateLimits(**limits), lambda: self.now)
        self.engine = Engine(Configuration(bundle, ["lmmse"], {}, {}), self.cells)

    def request(self, *ue_ids, slot=4, offset=None):
        channel = ChannelEstimate(rayleigh(0, 1, 4, len(ue_ids), 5), 1.0, slot=0)
        given = Group(Allocation(1), [Ue(ue, bmdr_offset=offset) for ue in ue_ids], channel)
        return read_group(given, self.engine.configuration, *[slot] * (slot is not None))

    def select(self, cell_id, *ue_ids, **options):
        slot = Slot(cell_id, groups=[self.request(*ue_ids, **options)])
        return self.engine.run(slot).only_group().decision_id

    def report(self, cell_id, feedback):
        slot = Slot(cell_id, [FEEDBACK.read(entry) for entry in feedback])
        return self.engine.run(slot).applied.count_or_refusal()

    def nack(self, cell_id, decision_id, *ue_ids):
        return self.report(cell_id, [Feedback(decision_id, ue, "nack") for ue in ue_ids])

    def learnt(self, cell_id):
        with self.cells.open(cell_id) as one:
            return {ue_id: read_ue(one, ue_id) for ue_id in one.ues.rows}

    def take_over(self, cell_id, ues):
        with self.cells.open(cell_id) as one:
            write_cell(one, LearntCell(ues), self.engine.configuration, pause=bool)


def wait_for_only(count, monkeypatch):
    for module in (cell, cells, in_flight):
        monkeypatch.setattr(module, "MAX_GRANTS", count)
    monkeypatch.setattr(cells, "_TIDY_EVERY", 1)


def test_requests_without_slots_or_feedback_keep_no_ue(bundle):
    bench = Bench(bundle, max_cells=1, max_ues=1)
    for cell_id in range(5):
        bench.select(cell_id, 1, 2, slot=None, offset=0.0)
        bench.select(cell_id, 1, 2, slot=None)
    assert bench.cells.usage() == (0, 0, 0)


def test_a_request_past_a_limit_keeps_none_of_its_ues(bundle):
    bench = Bench(bundle, max_cells=2, max_ues=4)
    bench.select(0, 1, 2), bench.select(1, 1)
    with pytest.raises(LimitError, match="max_cells, 2"):
        bench.select(2, 1)
    with pytest.raises(LimitError, match="max_ues, 4"):
        bench.select(1, 1, 2, 3)
    waiting = bench.select(1, 2, 3, slot=None)
    assert bench.cells.usage() == (2, 3, 0)
    assert bench.nack(1, waiting, 2, 3) == 1
    with pytest.raises(LimitError, match="max_ues, 4"):
        bench.nack(1, waiting, 3)
    assert bench.engine.release(0, [1, 2]) == 2
    assert bench.nack(1, waiting, 2, 3) == 1
    assert bench.cells.usage() == (1, 3, 0)


def test_idle_ues_expire_and_make_room(bundle):
    bench = Bench(bundle, max_ues=2, expiry_seconds=10)
    old = bench.select(0, 1, 2)
    bench.now = 8
    bench.select(0, 2)
    bench.now = 16
    assert bench.nack(0, old, 1, 2) == 1
    bench.select(0, 3)
    assert set(bench.learnt(0)) == {2, 3}
    bench.now = 30
    assert bench.cells.usage() == (0, 0, 0)


def test_grants_wait_for_feedback_within_bounds(bundle, monkeypatch):
    wait_for_only(4, monkeypatch)
    bench = Bench(bundle)
    ids = [bench.select(ue // 3, ue) for ue in range(5)]
    assert [bench.nack(0, ids[ue], ue) for ue in (0, 1)] == [0, 1]
    bench.now = in_flight.MAX_SECONDS + 1
    assert bench.nack(0, ids[2], 2) == 0


def test_stored_reports_are_bounded_in_bytes(bundle):
    bench, matrix = Bench(bundle, max_srs_mib=1), b"\1" * (2 * 2 * 128 * 200)
    layout = {"num_ports": 2, "num_antennas": 128, "num_prgs": 200, "prg_size": 1}

    def store(*ue_ids):
        sent = [
            pb.SrsReport(ue_id=ue, slot=0, channel_matrix=matrix, snr_db=5, **layout)
            for ue in ue_ids
        ]
        return bench.engine.store_reports(0, [SRS_REPORT.read(report) for report in sent])

    for _ in range(3):
        assert store(1, 2, 3) == 3
    with pytest.raises(LimitError, match="max_srs_mib, 1"):
        store(4)
    bench.engine.release(0, [1, 2])
    covariance_bytes = 4 * 128**2
    assert bench.cells.usage() == (1, 1, 2 * len(matrix) + covariance_bytes)


def test_a_group_with_no_room_costs_its_slot_nothing_else(bundle):
    bench = Bench(bundle, max_ues=3)
    groups = [bench.request(*ue_ids) for ue_ids in ((1, 2), (3, 4), (2, 5))]
    first, refused, last = bench.engine.run(Slot(0, groups=groups)).groups
    assert isinstance(refused, LimitError)
    assert (bench.nack(0, first.decision_id, 1, 2), bench.nack(0, last.decision_id, 2, 5)) == (2, 2)
    assert set(bench.learnt(0)) == {1, 2, 5}


def test_a_refused_request_keeps_no_other_ue_alive(bundle):
    bench = Bench(bundle, max_ues=1, expiry_seconds=10)
    bench.select(0, 1)
    bench.now = 8
    with pytest.raises(LimitError):
        bench.select(0, 1, 2)
    bench.now = 11
    assert bench.cells.usage().ues == 0


def test_refused_feedback_keeps_no_other_ue_alive(bundle):
    bench = Bench(bundle, max_ues=1, expiry_seconds=10)

    def measure(*ue_ids):
        return bench.report(0, [Feedback(0, ue, None, sinr_db=5.0, slot=7) for ue in ue_ids])

    assert measure(1) == 1
    bench.now = 9
    with pytest.raises(LimitError):
        measure(1, 2)  # a repeat, and a UE with no room
    bench.now = 11
    assert bench.cells.usage().ues == 0


def test_ues_that_only_pass_leave_no_rows_behind(bundle, monkeypatch):
    wait_for_only(64, monkeypatch)
    bench = Bench(bundle)
    ids = [bench.select(0, *range(ue, ue + 4), slot=None) for ue in range(0, 8000, 4)]
    with bench.cells.open(0) as one:
        assert (len(one.ues.states.status), len(one.in_flight.ring.grants)) == (1, 64)
    assert [bench.nack(0, ids[group], 4 * group) for group in (0, 1983, 1984)] == [0, 0, 1]


def test_the_table_grows_without_losing_anything_and_a_reused_row_starts_blank(bundle):
    bench = Bench(bundle)
    bench.nack(0, bench.select(0, 7), 7)
    before = bench.learnt(0)[7]
    for ue in range(8, 1200, 4):
        bench.select(0, *range(ue, ue + 4))
    after = bench.learnt(0)[7]
    assert after.offsets_db == before.offsets_db == {"lmmse": before.default_offset_db}
    assert write_loop(after.loop) == write_loop(before.loop)
    assert write_history(after.history) == write_history(before.history)
    in_flight_id = bench.select(0, 7)
    bench.engine.release(0, [7])
    with bench.cells.open(0) as one:
        one.keep([7])
    assert bench.nack(0, in_flight_id, 7) == 0
    assert bench.learnt(0)[7] == LearntUe({}, 0.0, 0)


def test_imported_detector_names_are_bounded(bundle):
    bench = Bench(bundle)
    ues = {ue: LearntUe({f"d{ue}": 1.0}, 0.0, 0) for ue in range(MAX_OTHER_DETECTORS + 1)}
    with pytest.raises(LimitError, match="offsets_db"):
        bench.take_over(0, ues)
    assert bench.cells.usage().ues == 0
    del ues[0]
    bench.take_over(0, ues)
    assert {ue: one.offsets_db for ue, one in bench.learnt(0).items()} == {
        ue: pytest.approx(one.offsets_db) for ue, one in ues.items()
    }


def test_a_cell_that_is_locked_holds_no_other_up(bundle):
    bench = Bench(bundle, expiry_seconds=10)
    bench.select(0, 1)
    bench.now = 20  # so that another cell's call tries to tidy this one
    with bench.cells.open(1), bench.cells.open(0) as busy, busy.lock:
        waiting = threading.Thread(target=bench.select, args=(0, 1))
        waiting.start()
        assert bench.nack(1, bench.select(1, 1), 1) == 1
        assert waiting.is_alive()
    waiting.join()
