"""From a view of the tasks to bids. No I/O."""
