"""These have moved to harness.jobs."""

from harness.jobs import Job, bound, bursts, frames

__all__ = ["Job", "bound", "bursts", "frames"]
