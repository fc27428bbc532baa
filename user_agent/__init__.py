"""One device, or a gateway for many: tasks, learning, bids and the gRPC client."""
