"""Real work at the station: standing bids, grants for batches, and the workers that run them."""
