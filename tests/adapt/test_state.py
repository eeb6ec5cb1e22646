import pytest

from helpers import rayleigh
from linkadapt import Allocation, ChannelEstimate, LimitError, Ue
from linkadapt.adapt import pending
from linkadapt.adapt.catalogue import Catalogue
from linkadapt.adapt.engine import Engine
from linkadapt.adapt.group import Estimate, Group
from linkadapt.adapt.state import StateLimits
from linkadapt.channel.srs import read_report


class Bench:
    """An engine with a clock that the test moves."""

    def __init__(self, bundle, **limits):
        self.now, self._catalogue = 0.0, Catalogue(bundle, ["lmmse"], {}, {})
        self.engine = Engine(StateLimits(**limits), lambda: self.now)

    def select(self, cell_id, *ue_ids, slot=4, offset=None):
        plan = self._catalogue.plan(Allocation(1), [Ue(ue) for ue in ue_ids], (), 1.0, None)
        channel = ChannelEstimate(rayleigh(0, 1, 4, len(ue_ids), 5), 1.0, slot=0)
        estimate = Estimate.of(channel, Allocation(1), plan, slot)
        group = Group(plan, estimate, cell_id, ue_ids, [offset] * len(ue_ids), slot)
        return self.engine.select(group).decision_id

    def nack(self, cell_id, decision_id, *ue_ids):
        return len(self.engine.learn(cell_id, [(decision_id, ue, False, None) for ue in ue_ids]))


def test_requests_without_slots_or_feedback_keep_no_ue(bundle):
    bench = Bench(bundle, max_cells=1, max_ues=1)
    for cell_id in range(5):
        bench.select(cell_id, 1, 2, slot=None, offset=0.0)
        bench.select(cell_id, 1, 2, slot=None)
    assert bench.engine.sizes() == (0, 0, 0)


def test_a_request_past_a_limit_keeps_none_of_its_ues(bundle):
    bench = Bench(bundle, max_cells=2, max_ues=4)
    bench.select(0, 1, 2), bench.select(1, 1)
    with pytest.raises(LimitError, match="max_cells, 2"):
        bench.select(2, 1)
    with pytest.raises(LimitError, match="max_ues, 4"):
        bench.select(1, 1, 2, 3)
    waiting = bench.select(1, 2, 3, slot=None)
    with pytest.raises(LimitError, match="max_ues, 4"):
        bench.nack(1, waiting, 2, 3)
    assert bench.engine.sizes() == (2, 3, 0)
    assert bench.engine.release(0, [1, 2]) == 2
    assert bench.nack(1, waiting, 2, 3) == 2
    assert bench.engine.sizes() == (1, 3, 0)


def test_idle_ues_expire_and_make_room(bundle):
    bench = Bench(bundle, max_ues=2, expiry_seconds=10)
    old = bench.select(0, 1, 2)
    bench.now = 8
    bench.select(0, 2)
    bench.now = 16
    assert bench.nack(0, old, 1, 2) == 1
    bench.select(0, 3)
    assert set(bench.engine.read_cell(0)) == {2, 3}
    bench.now = 30
    assert bench.engine.sizes() == (0, 0, 0)


def test_grants_wait_for_feedback_within_bounds(bundle, monkeypatch):
    monkeypatch.setattr(pending, "MAX_GRANTS", 3)
    bench = Bench(bundle)
    ids = [bench.select(0, ue) for ue in range(4)]
    assert [bench.nack(0, ids[ue], ue) for ue in (0, 1)] == [0, 1]
    bench.now = pending.MAX_SECONDS + 1
    assert bench.nack(0, ids[2], 2) == 0


def test_stored_reports_are_bounded_in_bytes(bundle):
    engine, shape = Bench(bundle, max_srs_mib=1).engine, (2, 256, 200)
    report = read_report(0, 0, shape, b"\1" * (2 * 2 * 256 * 200), 1, 0, 5.0)
    for _ in range(3):
        assert engine.store_reports(0, [(1, report), (2, report)]) == 2
    with pytest.raises(LimitError, match="max_srs_mib, 1"):
        engine.store_reports(0, [(3, report)])
    engine.release(0, [1])
    assert engine.sizes() == (1, 1, report.iq.nbytes)
