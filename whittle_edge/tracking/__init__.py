"""What plug-ins read, so that no run uses an old version of it, or is taken for another's."""
