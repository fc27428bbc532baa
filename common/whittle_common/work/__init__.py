"""Real work: handlers, and running them on items."""
