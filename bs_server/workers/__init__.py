"""The edge's workers: the pools that keep them alive, and the worker process."""
