"""The gRPC service: a thin skin on `linkadapt.engine`."""
