"""One slot's decision: offers in, grants and a price out. No I/O."""
