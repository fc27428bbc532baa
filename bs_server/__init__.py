"""The base station: slots, selection, grants and the gRPC service."""
