"""One replay, from a file to all that it shows."""

import math
from contextlib import suppress
from pathlib import Path

from pydantic import ValidationError

from linkadapt.arrays import as_row
from linkadapt.cell.reported import ReportedPusch
from linkadapt.checks import MAX_HEADROOM_DB
from linkadapt.columns import MAP_SIDE, NONE
from linkadapt.diagnosis.findings import find_faults
from linkadapt.diagnosis.puschs import Puschs
from linkadapt.errors import InvalidInputError, LimitError
from linkadapt.nr.tbs import SUBCARRIERS_PER_PRB
from linkadapt.replay.ab_test import compare_sides
from linkadapt.replay.gain import Gain, estimate_gain
from linkadapt.replay.grants_file import GrantsFile
from linkadapt.replay.logs.content import Content, ShowProgress
from linkadapt.replay.logs.formats import find_format
from linkadapt.replay.logs.logged import Log, LoggedPusch
from linkadapt.replay.recorded import RecordingCounts, Replayer, read_header
from linkadapt.replay.result import Replay, ReplayedCell
from linkadapt.replay.sample import Sample
from linkadapt.replay.shadow import Shadow
from linkadapt.server.recording import MAGIC
from linkadapt.server.settings import DECIDING, Settings, load_settings
from linkadapt.values import Outcome, PowerHeadroom


def replay_file(
    path: Path, config: Path | None, grants: GrantsFile, show_progress: ShowProgress
) -> Replay:
    given = load_settings(config)
    try:
        with path.open("rb") as file:
            content = Content(file, show_progress)
            if content.peek().startswith(MAGIC):
                replay = _replay_recording(content, given.models, grants)
            else:
                replay = _replay_log(content, config, given, grants)
    except InvalidInputError as error:
        where = f"{path}, {error.field}" if error.field else str(path)
        raise InvalidInputError(where, error.cause) from None
    _analyse(replay)
    return replay


def _replay_log(
    content: Content, config: Path | None, settings: Settings, grants: GrantsFile
) -> Replay:
    """With the preset of its stack, unless the settings name one."""
    found = find_format(content.lines())
    if found.preset and not settings.preset:
        settings = load_settings(config, preset=found.preset)
    log = Log()
    sample = Sample()
    configuration = settings.configuration()
    replay = Replay(found.name, settings, configuration, sample, sample, log.cell_name, log.ue_name)

    def on_grant(pusch: LoggedPusch) -> None:
        grants.add_logged(pusch, log.cell_name(pusch.cell_id), log.ue_name(pusch.ue_id))

    shadow = Shadow(configuration, sample, on_grant)
    for pusch in found.read(configuration.mcs_tables, log):
        replay.transmissions += 1
        if pusch.harq_round == 0:
            replay.first_rounds += 1
            replay.first_failures += pusch.outcome != "ack"
        shadow.add(pusch)
    shadow.finish()
    if replay.transmissions == 0:
        raise InvalidInputError("", f"has no whole transmission. {found.advice}")
    replay.notes += [f"Lines that {cause}: {count:,}." for cause, count in log.passed_over.items()]
    if log.num_restarts:
        replay.notes.append(f"Restarts, after which each UE counts as new: {log.num_restarts:,}.")
    if content.is_cut:
        replay.notes.append("The gzipped file is cut short or damaged, and was read up to there.")
    return replay


def _replay_recording(content: Content, models: Path | None, grants: GrantsFile) -> Replay:
    """With the settings that it was served with. Unless it is of an A/B test, the shadow also gets
    the transmissions that the scheduler's own rule granted."""
    content.read(len(MAGIC))
    header = read_header(content)
    recorded = {name: value for name, value in header.settings.items() if name in DECIDING}
    try:
        settings = Settings(**recorded, models=models)
    except ValidationError:
        raise InvalidInputError("", "is a recording whose settings are damaged") from None
    counts = RecordingCounts()
    replay = Replay("a recording", settings, settings.configuration(), Sample(), Sample())
    replay.recording = counts
    shadow = Shadow(replay.configuration, replay.shadowed, lambda _: None)

    def on_feedback(cell_id: int, puschs: Puschs) -> None:
        acks = puschs["ack"][puschs["harq_round"] == 0]
        replay.transmissions += len(puschs)
        replay.first_rounds += len(acks)
        replay.first_failures += len(acks) - int(acks.sum())
        replay.reported.add(cell_id, puschs, [NONE] * len(puschs))
        if not replay.is_ab_test:
            is_theirs = ~puschs["has_decision"] & (puschs["side"] != MAP_SIDE)
            for values in puschs[is_theirs & (puschs["slot"] != NONE)].tolist():
                pusch = as_row(ReportedPusch, values)
                with suppress(LimitError):  # The rest of the recording still replays.
                    shadow.add(_as_logged(pusch, counts.messages, cell_id, replay))

    replayer = Replayer(settings, replay.configuration, counts, on_feedback, grants.add_recorded)
    replayer.play(content)
    shadow.finish()
    counts.is_cut |= content.is_cut
    counts.has_other_model |= header.model_version != replay.configuration.bundle.version
    return replay


def _as_logged(pusch: ReportedPusch, message: int, cell_id: int, replay: Replay) -> LoggedPusch:
    sinr_db = None if math.isnan(pusch.sinr_db) else pusch.sinr_db
    outcome: Outcome = "ack" if pusch.ack else "nack"
    headroom = None
    if math.isfinite(pusch.full_power_prbs):
        on_one_prb_db = 10 * math.log10(pusch.full_power_prbs)
        headroom = PowerHeadroom(min(max(on_one_prb_db, -MAX_HEADROOM_DB), MAX_HEADROOM_DB), 1)
    num_symbols = -(-pusch.data_res_per_prb // SUBCARRIERS_PER_PRB)
    return LoggedPusch(
        line=message,
        cell_id=cell_id,
        ue_id=pusch.ue_id,
        slot=pusch.slot,
        start_prb=pusch.start_prb,
        num_prbs=pusch.num_prbs,
        outcome="dtx" if pusch.is_missed and sinr_db is None else outcome,
        sinr_db=sinr_db,
        harq_round=pusch.harq_round,
        num_symbols=num_symbols,
        dmrs_res_per_prb=SUBCARRIERS_PER_PRB * num_symbols - pusch.data_res_per_prb,
        num_layers=pusch.num_layers,
        mcs_table=replay.configuration.mcs_tables.keys[pusch.table].name,
        mcs_index=None if pusch.mcs_index == NONE else pusch.mcs_index,
        tbs_bits=pusch.tbs_bits,
        power_headroom=headroom,
    )


def _analyse(replay: Replay) -> None:
    reported = replay.reported.joined()
    if (share := replay.reported.share) < 1:
        replay.notes.append(f"The plots and estimates are of a random {share:.1%} of the slots.")
    for cell_id, own in reported.by_cell():
        findings = find_faults(own.puschs, replay.ue_name)
        replay.cells.append(ReplayedCell(cell_id, replay.cell_name(cell_id), own.puschs, findings))
    shadowed = replay.shadowed.joined()
    if replay.is_ab_test:
        replay.ab_test = compare_sides(reported)
        replay.gain = replay.ab_test.first_rounds
    elif 2 * len(shadowed.puschs) < len(reported.puschs):
        replay.gain = Gain(why_not="linkadapt chose most of its MCS. Set map_share below 1")
    else:
        replay.gain = estimate_gain(shadowed, replay.configuration, replay.period_slots)
