"""A proportionally fair MU-MIMO scheduler on `plan_slot`: see docs/tutorial.md.

python examples/planned_cell.py 127.0.0.1:50051 plan.png
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

from linkadapt import (
    Allocation,
    Client,
    Feedback,
    PowerHeadroom,
    Retransmission,
    SlotPlan,
    SrsReport,
    Ue,
    WeightedUe,
)

SLOTS, UES, ANTENNAS, PRBS, PATHS = 300, 12, 4, 48, 8
CELL_ID, SRS_PERIOD, GRANT_DELAY, FAIR_SLOTS = 2, 10, 4, 50
RV_SEQUENCE = (0, 2, 3, 1)
SNRS_DB = np.linspace(0, 20, UES)
# The four weakest have full power for only 6 PRBs.
HEADROOMS = [PowerHeadroom(0, 6) if ue < 4 else None for ue in range(UES)]


def channels(rng: np.random.Generator) -> np.ndarray:
    """[UEs, PRBs, antennas, 1 port] at unit noise: a few paths that keep still."""
    gain = rng.standard_normal((UES, PATHS, ANTENNAS, 2)) @ [1, 1j] / np.sqrt(2 * PATHS)
    delay = rng.exponential(200e-9 * 360e3, (UES, PATHS, 1))  # in inverse PRBs
    in_band = np.exp(-2j * np.pi * delay * np.arange(PRBS))
    return np.einsum("u,upa,upf->ufa", 10 ** (SNRS_DB / 20), gain, in_band)[..., None]


def schedule(
    client: Client, h: np.ndarray, rng: np.random.Generator
) -> tuple[list[SlotPlan], np.ndarray]:
    """Each slot's plan, and the bits that it delivered, [slots, UEs]."""
    plans, bits, mean_bits = [], np.zeros((SLOTS, UES)), np.full(UES, 1000.0)
    rounds, failed = [0] * UES, dict[int, Retransmission]()
    for now in range(SLOTS):
        if now % SRS_PERIOD == 0:
            reports = [SrsReport.of(h[ue], now, ue_id=ue) for ue in range(UES)]
            client.store_srs(reports, cell_id=CELL_ID)
        ues = [
            WeightedUe(Ue(ue, power_headroom=HEADROOMS[ue], retransmission=failed.get(ue)), weight)
            for ue, weight in enumerate(1 / mean_bits)
        ]
        plan = client.plan_slot(
            Allocation(PRBS), ues, cell_id=CELL_ID, slot=now + GRANT_DELAY, max_nonlinear_prbs=24
        )
        feedback = []
        for decision in [group.decision for group in plan.groups]:
            for grant in decision.grants:
                ue = grant.ue_id
                ack = rng.random() >= grant.predicted_bler  # the stand-in for a PHY
                feedback.append(
                    Feedback(decision.decision_id, ue, "ack" if ack else "nack", rounds[ue])
                )
                bits[now, ue] = ack * grant.tbs_bits
                rounds[ue] = 0 if ack else (rounds[ue] + 1) % len(RV_SEQUENCE)
                failed.pop(ue, None)
                if rounds[ue]:
                    failed[ue] = Retransmission(decision.decision_id, RV_SEQUENCE[rounds[ue]])
        client.report_feedback(feedback, cell_id=CELL_ID)
        mean_bits += (bits[now] - mean_bits) / FAIR_SLOTS
        plans.append(plan)
    return plans, bits


def is_legible(plan: SlotPlan) -> bool:
    """Whether it shows both detectors, and each group is wide enough for its labels."""
    decisions = [group.decision for group in plan.groups]
    detectors = {decision.detector for decision in decisions}
    return len(detectors) == 2 and min(decision.num_prbs for decision in decisions) > 4


def plot(plan: SlotPlan, path: str) -> None:
    figure, axes = plt.subplots(figsize=(9, 3.4), layout="tight")
    for group in plan.groups:
        width = group.decision.num_prbs
        middle = group.start_prb + width / 2
        axes.text(middle, ANTENNAS + 0.6, group.decision.detector, ha="center")
        for layer, grant in enumerate(group.decision.grants, 1):
            colour = plt.colormaps["Set3"](grant.ue_id)
            axes.barh(layer, width, 1, group.start_prb, color=colour, edgecolor="0.2")
            label = f"UE {grant.ue_id}\nMCS {grant.mcs_index}"
            axes.text(middle, layer, label, ha="center", va="center")
    axes.set(xlim=(0, PRBS), ylim=(0.5, ANTENNAS + 1), yticks=range(1, ANTENNAS + 1))
    axes.set(xlabel="PRB", ylabel="Layer")
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    server_address, plot_path = sys.argv[1:]
    generator = np.random.default_rng(1)
    with Client(server_address) as server:
        server.release_ues(range(UES), cell_id=CELL_ID)  # of an earlier run
        all_plans, delivered_bits = schedule(server, channels(generator), generator)
    mbps = delivered_bits.mean(0) / 500
    print(f"{mbps.sum():.1f} Mbit/s, and from {mbps.min():.1f} to {mbps.max():.1f} for a UE")
    plot(next(filter(is_legible, reversed(all_plans))), plot_path)
