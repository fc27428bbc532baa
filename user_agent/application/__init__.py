"""Real work: the application hands over items and a deadline, and gets results."""
