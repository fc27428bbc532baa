"""The gRPC edge: generated stubs, their conversion, and connection settings."""
