"""First grants against the recorded verdicts of OCUDU's receiver.

    PYTHONPATH=tests python tests/benchmarks/first_blocks.py               # ocudu/, on UMi
    PYTHONPATH=tests python tests/benchmarks/first_blocks.py --fit FOLDER  # other such recordings

The first prints the figures with no feedback, for the default settings and for the ocudu preset.
Then it lets a cell with default settings learn from each UE's one block, and counts those after the
first 150 UEs. The second searches a grid for the settings that deliver most with no feedback, while
one and two layers stay within the target.
"""

import itertools
import sys
from pathlib import Path

import numpy as np

from linkadapt import Receiver
from linkadapt.nr.mcs import STANDARD_TABLES
from linkadapt.server.settings import Settings
from linkadapt.v1 import link_adaptation_pb2 as pb
from serving import ACK, NACK, feedback_for, new_handlers, srs_report, streamed, tensor

RECORDINGS = Path(__file__).with_name("ocudu")
DETECTOR_OF = {"mmse": "lmmse", "zf": "zf"}
RATES = np.array([mcs.modulation_order * mcs.code_rate for mcs in STANDARD_TABLES["qam64"]])
# A fit keeps one standard error in hand, since 250 UEs of a kind measure 10% only to ±1.9%.
FITTED_BLER = 0.08
LEARNING_UES = 150


def request_for(blocks, ue, detector):
    layers = int(blocks["layers"][ue])
    report = srs_report(blocks["srs"][ue, ..., :layers], snr_db=blocks["srs_snr_db"][ue])
    source = pb.SrsSource(report=report, precoder=tensor(np.eye(layers)))
    return pb.SelectMcsRequest(
        allocation=pb.Allocation(num_prbs=24, dmrs_res_per_prb=24),
        ues=[pb.Ue(ue_id=ue, num_layers=layers, srs=source)],
        detectors=[detector],
    )


def recorded_in(folder, equaliser):
    return dict(np.load(Path(folder) / f"first-blocks_{equaliser}.npz"))


def load(folder):
    """By (equaliser, layers): the encoded request for those UEs, and `decoded` [UEs, MCS]."""
    kinds = {}
    for equaliser, detector in DETECTOR_OF.items():
        blocks = recorded_in(folder, equaliser)
        for layers in np.unique(blocks["layers"]).tolist():
            own = np.flatnonzero(blocks["layers"] == layers).tolist()
            request = pb.ScoreGroupsRequest(
                groups=[request_for(blocks, ue, detector) for ue in own]
            )
            kinds[equaliser, layers] = request.SerializeToString(), blocks["decoded"][own]
    return kinds


def bler_and_share(mcs, decoded):
    """The share is that of the bits of the highest MCS that decoded."""
    acks = decoded[np.arange(len(mcs)), mcs]
    return 1 - acks.mean(), RATES[mcs] @ acks / (decoded * RATES).max(1).sum()


def measure(kinds, receiver):
    handlers, results = new_handlers(Settings(detectors=("lmmse", "zf"), receiver=receiver)), {}
    for kind, (request, decoded) in kinds.items():
        reply = handlers.ScoreGroups(pb.ScoreGroupsRequest.FromString(request), lambda: True)
        mcs = [score.decision.grants[0].mcs_index for score in reply.scores]
        results[kind] = bler_and_share(mcs, decoded)
    return results


def with_a_learning_cell(blocks, detector, with_sinr):
    """`bler_and_share` by the layers, and for "all"."""
    handlers, mcs = new_handlers(Settings(detectors=(detector,))), []
    for ue, (decoded, sinr_db) in enumerate(zip(blocks["decoded"], blocks["sinr_db"], strict=True)):
        decision = handlers.SelectMcs(request_for(blocks, ue, detector), bool)
        mcs.append(decision.grants[0].mcs_index)
        (entry,) = feedback_for(decision, ACK if decoded[mcs[-1]] else NACK)
        if with_sinr and np.isfinite(sinr_db):
            entry.sinr_db = sinr_db
        streamed(handlers, pb.SlotRequest(feedback=[entry], released_ue_ids=[ue]))
    mcs, decoded, layers = (
        np.array(own)[LEARNING_UES:] for own in (mcs, blocks["decoded"], blocks["layers"])
    )
    kinds = {count: layers == count for count in np.unique(layers).tolist()} | {"all": layers > 0}
    return {kind: bler_and_share(mcs[own], decoded[own]) for kind, own in kinds.items()}


def fit(kinds):
    up_to_two = {kind: own for kind, own in kinds.items() if kind[1] <= 2}

    def merit(receiver):
        blers, shares = np.transpose(list(measure(up_to_two, receiver).values()))
        return -max(blers.max(), FITTED_BLER), shares.min()

    grid = itertools.product(
        (0.5, 1.0, 2.0), (0.0, 0.001, 0.003), (0.0, 0.25, 0.5), (0.0, 2.0, 4.0, 6.0, 8.0)
    )
    return max((Receiver("filter", *values) for values in grid), key=merit)


def show(kinds, receiver):
    print(receiver)
    for (equaliser, layers), (bler, share) in measure(kinds, receiver).items():
        print(f"  {equaliser}, {layers} layers: BLER {bler:.1%}, {share:.3f} of hindsight")


def show_learning(folder):
    for (equaliser, detector), with_sinr in itertools.product(DETECTOR_OF.items(), (False, True)):
        results = with_a_learning_cell(recorded_in(folder, equaliser), detector, with_sinr)
        print(f"A learning cell, {equaliser}, from {'CRCs and SINRs' if with_sinr else 'CRCs'}")
        for layers, (bler, share) in results.items():
            print(f"  {layers} layers: BLER {bler:.1%}, {share:.3f} of hindsight")


if __name__ == "__main__":
    if sys.argv[1:2] == ["--fit"]:
        recorded = load(sys.argv[2])
        show(recorded, fit(recorded))
    else:
        for described in (Receiver(), Settings(preset="ocudu").receiver):
            show(load(RECORDINGS), described)
        show_learning(RECORDINGS)
