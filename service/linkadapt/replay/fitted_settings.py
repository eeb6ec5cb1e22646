"""The settings file of `replay --settings`."""

import json
from collections.abc import Iterator

from linkadapt.replay.result import Replay

_NOISE_RISE_RANGE_DB = (-10.0, 30.0)  # that the setting takes


def fitted_settings(replay: Replay, command: str) -> str:
    return "\n".join([f"# From {json.dumps(command)}", *_lines(replay), ""])


def _lines(replay: Replay) -> Iterator[str]:
    yield "format_version = 1"
    if replay.settings.preset:
        yield f'preset = "{replay.settings.preset}"'
    if replay.period_slots > 1:
        yield "# The period of the slots in use, or that in which a bad slot recurs."
        yield f"tdd_period_slots = {replay.period_slots}"
    if (loss_db := replay.gain.receiver_loss_db) is None:
        yield "# The log's CRCs do not show what its receiver loses."
        return
    least_db, most_db = _NOISE_RISE_RANGE_DB
    yield ""
    yield "[receiver]"
    yield "# What its median block needs beyond the SINR that it reports, over an AWGN channel."
    yield "# It counts for grants from SRS reports. A cell learns the bias of its SINRs by itself."
    yield f"noise_rise_db = {min(max(loss_db, least_db), most_db):.1f}"
