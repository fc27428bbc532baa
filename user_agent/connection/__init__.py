"""An agent's place in a cell: the protocol, its gRPC shell, and failover."""
