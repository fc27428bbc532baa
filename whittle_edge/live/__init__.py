"""Runs on real processes and sockets: `run` and `loadtest`."""
