"""Generated from proto/linkadapt/v1 by `make stubs`."""
