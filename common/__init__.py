"""What the agent and the base station share."""
