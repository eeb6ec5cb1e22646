"""What a cell's reported transmissions show: for `Inspect`, and for the report of a replay."""
