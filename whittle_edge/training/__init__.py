"""What the environments for learning share, and the way back from them to a policy."""
