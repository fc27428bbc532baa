"""What every other room builds on. Nothing here knows the model."""
