"""The decision: MCS search, margins and detector choice. No gRPC."""
