"""What an operator can see of a running server: metrics and the live page."""
