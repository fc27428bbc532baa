"""The Open Inference Protocol, over gRPC and HTTP, for clients that are not agents."""
