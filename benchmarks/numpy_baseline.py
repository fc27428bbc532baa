"""This has moved to harness.numpy_baseline."""

from harness.numpy_baseline import simulate

__all__ = ["simulate"]
