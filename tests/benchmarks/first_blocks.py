"""First grants, with no feedback, against the recorded verdicts of OCUDU's receiver.

    PYTHONPATH=tests python tests/benchmarks/first_blocks.py               # ocudu/, on UMi
    PYTHONPATH=tests python tests/benchmarks/first_blocks.py --fit FOLDER  # other such recordings

The first prints the figures for the default settings and for examples/ocudu.toml. The second
searches a grid for the settings that deliver most while one and two layers stay within the target.
"""

import itertools
import sys
from pathlib import Path

import numpy as np

from linkadapt import Receiver
from linkadapt.nr.mcs import STANDARD_TABLES
from linkadapt.server.settings import Settings, load_settings
from linkadapt.v1 import link_adaptation_pb2 as pb
from serving import new_handlers, srs_report, tensor

RECORDINGS = Path(__file__).with_name("ocudu")
SETTINGS = Path(__file__).parents[2] / "examples" / "ocudu.toml"
DETECTOR_OF = {"mmse": "lmmse", "zf": "zf"}
RATES = np.array([mcs.modulation_order * mcs.code_rate for mcs in STANDARD_TABLES["qam64"]])
# A fit keeps one standard error in hand, since 250 UEs of a kind measure 10% only to ±1.9%.
FITTED_BLER = 0.08


def load(folder):
    """By (equaliser, layers): the encoded request for those UEs, and `decoded` [UEs, MCS]."""
    kinds = {}
    for equaliser, detector in DETECTOR_OF.items():
        blocks = dict(np.load(Path(folder) / f"first-blocks_{equaliser}.npz"))
        for layers in np.unique(blocks["layers"]).tolist():
            own, request = blocks["layers"] == layers, pb.ScoreGroupsRequest()
            for h, snr_db in zip(blocks["srs"][own], blocks["srs_snr_db"][own], strict=True):
                report = srs_report(h[..., :layers], snr_db=snr_db)
                source = pb.SrsSource(report=report, precoder=tensor(np.eye(layers)))
                request.groups.add(
                    allocation=pb.Allocation(num_prbs=24, dmrs_res_per_prb=24),
                    ues=[pb.Ue(num_layers=layers, srs=source)],
                    detectors=[detector],
                )
            kinds[equaliser, layers] = request.SerializeToString(), blocks["decoded"][own]
    return kinds


def measure(kinds, receiver):
    """By kind: the BLER, and the delivered share of the highest MCS that decoded."""
    handlers, results = new_handlers(Settings(detectors=("lmmse", "zf"), receiver=receiver)), {}
    for kind, (request, decoded) in kinds.items():
        scores = handlers.ScoreGroups(
            pb.ScoreGroupsRequest.FromString(request), lambda: True
        ).scores
        mcs = [score.decision.grants[0].mcs_index for score in scores]
        acks = decoded[np.arange(len(mcs)), mcs]
        results[kind] = 1 - acks.mean(), RATES[mcs] @ acks / (decoded * RATES).max(1).sum()
    return results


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


if __name__ == "__main__":
    if sys.argv[1:2] == ["--fit"]:
        recorded = load(sys.argv[2])
        show(recorded, fit(recorded))
    else:
        for described in (Receiver(), load_settings(SETTINGS).receiver):
            show(load(RECORDINGS), described)
