"""Goodput on the recorded verdicts of OCUDU's receiver, against the rule of open schedulers.

    PYTHONPATH=tests python tests/benchmarks/traces.py [FOLDER]    # by default ocudu/, on UMi

A measurement can first be used 6 slots after it was taken. The first SINR comes with no grant, as
from Msg3. Each trace is a cell of its own, with default settings. The baseline smooths the measured
SINR and adds a stepping offset. For each speed it gets the best of 16 settings on these very
traces, at a BLER of up to 12%.
"""

import itertools
import sys
from collections import deque
from pathlib import Path

import numpy as np

from linkadapt.nr.mcs import STANDARD_TABLES
from linkadapt.server.settings import Settings
from linkadapt.v1 import link_adaptation_pb2 as pb
from serving import ACK, NACK, new_handlers, srs_report, streamed, tensor

RECORDINGS = Path(__file__).with_name("ocudu")
LAG_SLOTS, TARGET, BASELINE_BLER, PRBS = 6, 0.1, 0.12, 24
RATES = np.array([mcs.spectral_efficiency for mcs in STANDARD_TABLES["qam64"]])
# The receiver's 10% points on AWGN. awgn.csv has nine of them, and the rest lie between.
# fmt: off
NEEDED_DB = np.array([
    -4.7, -3.8, -2.9, -1.8, -0.8, 0.2, 1.1, 1.9, 2.8, 3.6, 4.0, 4.7, 5.5, 6.4, 7.4,
    8.5, 9.2, 9.9, 10.3, 11.2, 12.1, 13.1, 14.1, 15.1, 16.1, 17.1, 18.0, 18.9, 19.6,
])
# fmt: on
INPUTS = {
    "per-PRB SRS and SINR": ("srs", True),
    "SINR alone": (None, True),
    "wideband SRS and SINR": ("srs_wideband", True),
    "per-PRB SRS alone": ("srs", False),
}


class Trace:
    def __init__(self, path):
        self.arrays = dict(np.load(path))
        layers, equaliser, speed = path.stem.split("_")[:3]
        self.layers, self.speed_kmh = int(layers[0]), int(speed.removesuffix("kmh"))
        self.detector = {"mmse": "lmmse", "zf": "zf"}[equaliser]

    def play(self, scheduler):
        """Bits per resource element and layer, the BLER, and the mean of the predicted ones."""
        slots, sinrs_db = self.arrays["slot"].tolist(), self.arrays["sinr_db"].tolist()
        soundings = deque(enumerate(self.arrays["srs_slot"].tolist()))
        results, outcomes = deque([(slots[0], None, True, sinrs_db[0])]), []
        for slot, decoded, sinr_db in zip(slots, self.arrays["decoded"], sinrs_db, strict=True):
            if (known_until := slot - LAG_SLOTS) >= slots[0]:
                mcs, token, predicted = scheduler.grant(
                    slot, due(results, 0, known_until), due(soundings, 1, known_until)
                )
                results.append((slot, token, bool(decoded[mcs]), sinr_db))
                outcomes.append((RATES[mcs] * decoded[mcs], not decoded[mcs], predicted))
        return np.mean(outcomes, 0)


def due(queue, slot_at, known_until):
    taken = []
    while queue and queue[0][slot_at] <= known_until:
        taken.append(queue.popleft())
    return taken


class Classic:
    def __init__(self, step_db, smoothing):
        self.step_db, self.smoothing, self.level_db, self.offset_db = step_db, smoothing, None, 0.0

    def grant(self, slot, results, soundings):
        for _, mcs, ack, sinr_db in results:
            if mcs is None:
                self.level_db = sinr_db
                continue
            self.level_db += self.smoothing * (sinr_db - self.level_db)
            if mcs < len(RATES) - 1 if ack else mcs > 0:
                self.offset_db += self.step_db * (TARGET - (not ack))
        mcs = max(int((self.level_db + self.offset_db > NEEDED_DB).sum()) - 1, 0)
        return mcs, mcs, TARGET


class Ours:
    cell_ids = itertools.count()

    def __init__(self, handlers, trace, srs, with_sinr):
        self.handlers, self.trace, self.srs, self.with_sinr = handlers, trace, srs, with_sinr
        self.cell_id, ue = next(self.cell_ids), pb.Ue(num_layers=trace.layers)
        if srs:
            ue.srs.precoder.CopyFrom(tensor(np.eye(trace.layers)))
        self.group = pb.SelectMcsRequest(
            allocation=pb.Allocation(num_prbs=PRBS, dmrs_res_per_prb=24),
            ues=[ue],
            detectors=[trace.detector],
        )

    def report(self, index, slot):
        h = self.trace.arrays[self.srs][index]
        if h.ndim == 2:
            return srs_report(h[None], slot=slot, prg_size=PRBS)
        return srs_report(h, slot=slot, snr_db=self.trace.arrays["srs_snr_db"][index])

    def grant(self, slot, results, soundings):
        message = pb.SlotRequest(cell_id=self.cell_id, slot=slot, groups=[self.group])
        for sent_in, decision_id, ack, sinr_db in results:
            if self.with_sinr or decision_id:
                message.feedback.add(
                    decision_id=decision_id,
                    outcome=ACK if ack else NACK,
                    sinr_db=sinr_db if self.with_sinr else None,
                    slot=sent_in,
                )
        message.srs_reports.extend([self.report(*one) for one in soundings if self.srs])
        (result,) = streamed(self.handlers, message).results
        assert result.HasField("decision"), result.error
        (grant,) = result.decision.grants
        return grant.mcs_index, result.decision.decision_id, grant.predicted_bler


def tuned_baseline(traces):
    """For traces of one speed, as `Trace.play` gives it, [traces, 3]."""
    settings = itertools.product((0.1, 0.2, 0.5, 1.0), (1.0, 0.5, 0.2, 0.05))
    runs = [np.array([trace.play(Classic(*own)) for trace in traces]) for own in settings]
    return max(runs, key=lambda run: (run[:, 1].mean() < BASELINE_BLER, np.log(run[:, 0]).sum()))


def load(folder):
    """[speeds][traces]."""
    traces = [Trace(path) for path in sorted(Path(folder).glob("*kmh*.npz"))]
    speeds = sorted({trace.speed_kmh for trace in traces})
    return [[trace for trace in traces if trace.speed_kmh == speed] for speed in speeds]


def measure(by_speed, srs, with_sinr):
    """[speeds, traces, 3]."""
    handlers = new_handlers(Settings(detectors=("lmmse", "zf")))
    return np.array(
        [[one.play(Ours(handlers, one, srs, with_sinr)) for one in traces] for traces in by_speed]
    )


def gain(results, baseline):
    return np.exp(np.log(results[..., 0] / baseline[..., 0]).mean())


if __name__ == "__main__":
    recorded = load(sys.argv[1] if sys.argv[1:] else RECORDINGS)
    classic = np.array([tuned_baseline(traces) for traces in recorded])
    print(f"The baseline: BLER {classic[..., 1].mean():.1%}")
    for name, inputs in INPUTS.items():
        ours = measure(recorded, *inputs)
        each = [
            f"{traces[0].speed_kmh} km/h {gain(own, theirs):.3f} ({own[:, 1].mean():.1%})"
            for traces, own, theirs in zip(recorded, ours, classic, strict=True)
        ]
        print(
            f"{name}: {gain(ours, classic):.3f} times the baseline, BLER {ours[..., 1].mean():.1%}"
            f" (predicted {ours[..., 2].mean():.1%}); {', '.join(each)}",
            flush=True,
        )
