"""From a view of the tasks to bids. No I/O."""

from whittle_common.policies import builtin

__all__ = ["builtin"]
