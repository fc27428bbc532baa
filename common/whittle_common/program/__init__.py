"""The plumbing of a program: flags, logs, signals, connections, folders and child processes."""
