"""The gRPC shells: they carry messages to and from the cores, and keep their time."""
