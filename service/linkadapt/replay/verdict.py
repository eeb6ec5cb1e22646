"""A replay in a few sentences, and as JSON."""

from collections.abc import Iterator
from dataclasses import asdict

import numpy as np

from linkadapt.diagnosis.puschs import Totals
from linkadapt.replay.ab_test import AbTest
from linkadapt.replay.gain import Gain
from linkadapt.replay.recorded import RecordingCounts
from linkadapt.replay.result import Replay

_ESTIMATE_ASSUMES = (
    "This assumes the same slots, PRBs and ranks, data to fill each block, and a 10% target. "
    "Whether another MCS would have decoded is inferred from the log's own CRCs and SINRs. "
    "Retransmissions are not counted."
)
_AB_TEST_ASSUMES = (
    "This is measured, with each UE against itself. It assumes that the scheduler's own outer loop "
    "rests during a UE's turns with maps."
)
_MOST_FINDINGS = 12


def summary(replay: Replay) -> str:
    cells = len(replay.cells)
    ues = sum(len(np.unique(cell.puschs["ue_id"])) for cell in replay.cells)
    text = (
        f"Read as {replay.format_name}: {replay.transmissions:,} transmissions of {ues:,} "
        f"UE{'s' * (ues != 1)} in {cells} cell{'s' * (cells != 1)}."
    )
    if replay.first_bler is None:
        return text
    if replay.first_failures == 0:
        return f"{text} No first round failed, so the log cannot tell how high an MCS could go."
    return f"{text} {replay.first_bler:.1%} of the first rounds failed."


def gain_sentences(replay: Replay) -> Iterator[str]:
    gain = replay.gain
    if replay.ab_test:
        yield from _ab_sentences(replay.ab_test)
    elif gain.estimate is None:
        yield f"This file cannot tell what linkadapt would have delivered: {gain.why_not}."
        if gain.interval:
            low, high = gain.interval
            yield f"It lies between {low:.2f} and {high:.2f} times the first rounds' bits."
    else:
        bler = "" if gain.our_bler is None else f", at a BLER of {gain.our_bler:.1%}"
        yield f"linkadapt would have delivered {_times(gain)} the first rounds' bits{bler}."
        yield _ESTIMATE_ASSUMES


def _ab_sentences(test: AbTest) -> Iterator[str]:
    if test.first_rounds.estimate is None or test.all_rounds.estimate is None:
        yield f"This A/B test cannot tell a gain yet: {test.first_rounds.why_not}."
    else:
        yield (
            f"With maps, a resource element delivered {_times(test.first_rounds)} the bits of the "
            f"scheduler's own rule in first rounds, and {_times(test.all_rounds)} over all rounds."
        )
        yield _AB_TEST_ASSUMES
    for name, side in (("With maps", test.maps), ("By the scheduler's rule", test.host)):
        if side.first_bler is not None:
            yield (
                f"{name}: {side.transmissions:,} transmissions, a BLER of {side.first_bler:.1%}, "
                f"and {side.bits_per_resource_element:.2f} bits for each resource element."
            )


def _times(gain: Gain) -> str:
    assert gain.interval is not None
    low, high = gain.interval
    return f"{gain.estimate:.2f} times (95% interval: {low:.2f} to {high:.2f})"


def finding_sentences(replay: Replay) -> list[str]:
    sentences = [
        f"Cell {cell.name}: " * (len(replay.cells) > 1) + finding.text
        for cell in replay.cells
        for finding in cell.findings.found
    ]
    return sentences or ["No fault was found."] * bool(replay.cells)


def note_sentences(replay: Replay) -> list[str]:
    return [*(_of_recording(replay.recording) if replay.recording else ()), *replay.notes]


def _of_recording(counts: RecordingCounts) -> Iterator[str]:
    served = (
        f"Its {counts.messages:,} messages gave {counts.grants:,} grants and {counts.maps:,} maps"
    )
    if counts.other_grants or counts.other_maps:
        yield f"{served}. In the replay, {counts.other_grants:,} and {counts.other_maps:,} differ."
    else:
        yield f"{served}, and the replay gives the same."
    if counts.has_other_model:
        yield "It was served with another bundle. Name that as `models` in the file of --config."
    if counts.gaps:
        yield f"It has {counts.gaps:,} gaps, where the disk was too slow."
    if counts.is_cut:
        yield "It ends at a cut: it is still open, or met its limit, a full disk or a crash."


def verdict(replay: Replay) -> Iterator[str]:
    yield summary(replay)
    yield from gain_sentences(replay)
    findings = finding_sentences(replay)
    yield from findings[:_MOST_FINDINGS]
    if len(findings) > _MOST_FINDINGS:
        yield f"The report has {len(findings) - _MOST_FINDINGS} more findings."
    yield from note_sentences(replay)


def as_json(replay: Replay) -> dict[str, object]:
    return {
        "transmissions": replay.transmissions,
        "first_bler": replay.first_bler,
        "estimated_gain": replay.gain.estimate,
        "gain_interval": replay.gain.interval,
        "estimated_bler": replay.gain.our_bler,
        "ab_test": replay.ab_test and _ab_as_json(replay.ab_test),
        "recording": replay.recording and asdict(replay.recording),
        "cells": [
            {
                "cell": cell.name,
                "first_bler": Totals.of(cell.puschs).first_bler,
                "findings": [
                    {
                        "kind": finding.kind,
                        "ues": list(map(replay.ue_name, finding.ue_ids)),
                        "text": finding.text,
                    }
                    for finding in cell.findings.found
                ],
            }
            for cell in replay.cells
        ],
        "verdict": list(verdict(replay)),
    }


def _ab_as_json(test: AbTest) -> dict[str, object]:
    return {
        "maps": test.maps._asdict(),
        "host": test.host._asdict(),
        "gain_after_harq": test.all_rounds.estimate,
        "gain_after_harq_interval": test.all_rounds.interval,
    }
