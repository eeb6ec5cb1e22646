"""The CSV file of `replay --grants`."""

import csv
from typing import TextIO

from linkadapt.replay.logs.logged import LoggedPusch
from linkadapt.replay.recorded import RecordedGrant

_COLUMNS = ("line", "mcs_index", "logged_mcs_index", "is_ours", "mcs_table", "cell", "ue")


class GrantsFile:
    """With no file, it writes nothing."""

    def __init__(self, file: TextIO | None) -> None:
        self._writer = csv.writer(file, lineterminator="\n") if file else None
        self._write(*_COLUMNS)

    def add_logged(self, pusch: LoggedPusch, cell: str, ue: str) -> None:
        """Where the shadow had no grant, the logged MCS stands."""
        if self._writer:
            is_ours = pusch.our_mcs_index is not None
            mcs_index = pusch.our_mcs_index if is_ours else pusch.mcs_index
            texts = map(_as_text, (pusch.mcs_table, cell, ue))
            self._write(pusch.line, mcs_index, pusch.mcs_index, int(is_ours), *texts)

    def add_recorded(self, grant: RecordedGrant) -> None:
        mcs_indices = grant.mcs_index, grant.recorded_mcs
        self._write(grant.message, *mcs_indices, 1, None, grant.cell_id, grant.ue_id)

    def _write(self, *cells: object) -> None:
        if self._writer:
            self._writer.writerow(cells)


def _as_text(cell: str) -> str:
    """So that no spreadsheet runs it as a formula."""
    return f"'{cell}" if cell.startswith(("=", "+", "-", "@", "\t", "\r")) else cell
