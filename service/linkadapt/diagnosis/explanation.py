"""Tells why one UE has the rate that it has, from its channel estimate down to its MCS."""

import math
from collections.abc import Iterator

import numpy as np

from linkadapt.columns import NONE
from linkadapt.configuration import Configuration
from linkadapt.diagnosis.puschs import (
    Puschs,
    Totals,
    block_sizes,
    first_rounds,
    known_quantile,
    power_limit_db,
)

_LATEST_BLOCKS = 500
_NOTICEABLE_DB = 0.5


def explain(puschs: Puschs, configuration: Configuration) -> Iterator[str]:
    """Each figure is a median over the UE's latest first rounds."""
    totals = Totals.of(puschs)
    yield (
        f"Its latest {totals.transmissions:,} transmissions delivered "
        f"{totals.bits_per_resource_element:.2f} bits for each resource element."
    )
    blocks = first_rounds(puschs)[-_LATEST_BLOCKS:]
    if len(blocks):
        yield from _from_estimate_to_crc(blocks)
        yield from _choice_of_mcs(blocks[blocks["mcs_index"] != NONE], configuration)
        yield from _failures(blocks)


def _from_estimate_to_crc(blocks: Puschs) -> Iterator[str]:
    estimate_db, sinr_db, decoding_db = (
        known_quantile(blocks[name]) for name in ("estimate_db", "sinr_db", "decoding_db")
    )
    if not math.isnan(estimate_db):
        yield f"Its channel estimates promise {estimate_db:.1f} dB, beside any partners."
    if not math.isnan(sinr_db):
        yield f"The receiver reports {sinr_db:.1f} dB{_against(sinr_db, estimate_db)}."
    if (limit_db := -known_quantile(power_limit_db(blocks))) >= _NOTICEABLE_DB:
        yield (
            f"It is short of power, which has already cost it {limit_db:.1f} dB on its usual "
            f"{np.median(blocks['num_prbs']):.0f} PRBs."
        )
    if not math.isnan(decoding_db):
        before_db = estimate_db if math.isnan(sinr_db) else sinr_db
        yield f"Its blocks decode as if at {decoding_db:.1f} dB{_against(decoding_db, before_db)}."


def _against(level_db: float, before_db: float) -> str:
    if math.isnan(before_db):
        return ""
    change_db = level_db - before_db
    if abs(change_db) < _NOTICEABLE_DB:
        return ", which is about the same"
    return f", which is {abs(change_db):.1f} dB {'more' if change_db > 0 else 'less'}"


def _choice_of_mcs(blocks: Puschs, configuration: Configuration) -> Iterator[str]:
    if len(blocks) == 0:
        return
    thresholds_db = block_sizes(blocks, blocks["mcs_index"], configuration).thresholds_db
    usual = np.argsort(thresholds_db)[len(blocks) // 2]
    mcs_index = blocks["mcs_index"][usual]
    threshold_db = thresholds_db[usual]
    yield f"Its usual MCS is {mcs_index}, which fails half of the time at {threshold_db:.1f} dB."
    margins_db = blocks["decoding_db"] - thresholds_db
    if mcs_index == len(configuration.mcs_tables.rows[blocks["table"][usual]]) - 1:
        yield "That is the top of its MCS table."
    elif not math.isnan(margin_db := known_quantile(margins_db)):
        yield (
            f"That leaves {margin_db:.1f} dB in hand against fading and interference, which take "
            f"{margin_db - known_quantile(margins_db, 0.1):.1f} dB or more from one block in ten."
        )


def _failures(blocks: Puschs) -> Iterator[str]:
    failed = 1 - blocks["ack"].mean()
    yield f"{failed:.1%} of its latest {len(blocks)} first rounds failed."
    if (lost := float(blocks["lost"].mean())) >= 0.005:
        yield (
            f"{lost:.1%} would have failed at any MCS, and in {blocks['is_missed'].mean():.1%} "
            "the receiver found no signal."
        )
