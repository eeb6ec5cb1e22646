"""The `linkadapt` command."""
