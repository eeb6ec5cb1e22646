"""The whole decision for a batch: each detector's grants, and the choice among them."""

import numpy as np

from linkadapt.arrays import Complex, Real, zeros
from linkadapt.channel.batch import ChannelBatch, equal_batches
from linkadapt.channel.gram import whitened_grams
from linkadapt.decision.budget import Budgets
from linkadapt.decision.detector import Detectors
from linkadapt.decision.detector_choice import choose_detectors, find_groups_to_search
from linkadapt.decision.fixed_detector import withdraw_missed, within_orders
from linkadapt.decision.grants import Choices, GrantRecord
from linkadapt.decision.plan import Plan
from linkadapt.decision.search.loop import search
from linkadapt.values import Decisions

_BATCH_FIELDS = ("mcs_index", "tbs_bits", "bmdr", "predicted_bler", "target_met")


def decide(
    plan: Plan,
    channels: ChannelBatch,
    budgets: Budgets,
    detectors: Detectors,
    with_candidates: bool,
) -> Choices:
    """No group's result depends on another group. Unless it is `with_candidates`, a detector that
    cannot be chosen for a group is not searched."""
    num_detectors = len(detectors.names)
    num_groups = len(plan.groups)
    num_ues = len(plan.ues)
    choices = Choices(
        is_candidate=np.zeros((num_detectors, num_groups), np.bool_),
        out_of_range=np.zeros((num_detectors, num_groups), np.bool_),
        grants=zeros(GrantRecord, num_detectors, num_ues),
        chosen=np.empty(num_groups, np.int64),
        chosen_grants=zeros(GrantRecord, num_ues),
    )
    most_layers = channels.snr_db.shape[1]
    groups = np.empty(num_groups, np.int64)
    for network in detectors.networks:
        if network.min_layers > most_layers:
            continue
        orders = network.order_indices
        allowed = plan if orders is None else within_orders(plan, orders)
        count = find_groups_to_search(
            allowed,
            network.detector,
            (network.min_layers, network.max_layers),
            network.traits,
            detectors.costs,
            with_candidates,
            choices,
            groups,
        )
        if count:
            search(allowed, channels, budgets, network, groups[:count], choices)
        if orders is not None and orders.start > 0:
            withdraw_missed(plan, network, choices)
    choose_detectors(plan, detectors.costs, choices)
    return choices


def decide_without_state(
    plan: Plan, channels: ChannelBatch, detectors: Detectors, with_candidates: bool = True
) -> Choices:
    """For UEs of which nothing is known, and which will get no feedback."""
    budgets = Budgets.blank(len(detectors.names), len(plan.ues))
    return decide(plan, channels, budgets, detectors, with_candidates)


def decide_alike(plan: Plan, detectors: Detectors, h: Complex, noise_powers: Real) -> Decisions:
    """For any number of groups that each have the `plan` of one, with no state. `h` and
    `noise_powers` are as `many_in_white_noise` gives them."""
    parts = []
    is_spread = plan.ues["transform_precoding"]
    for span in equal_batches(h.shape):
        channels = ChannelBatch.of_equal_groups(whitened_grams(h[span], noise_powers[span]))
        channels.losses["transform_precoding"][:, plan.ues["first_layer"]] = is_spread
        batch = plan.repeated(len(channels.groups))
        parts.append(decide_without_state(batch, channels, detectors, with_candidates=False))
    chosen = np.concatenate([part.chosen for part in parts])
    out_of_range = np.concatenate([part.out_of_range for part in parts], axis=1)
    columns = {
        name: np.concatenate([part.chosen_grants[name] for part in parts]).reshape(len(h), -1)
        for name in _BATCH_FIELDS
    }
    return Decisions(
        detector=tuple([detectors.names[index] for index in chosen.tolist()]),
        out_of_range=out_of_range[chosen, np.arange(len(h))],
        **columns,
    )
