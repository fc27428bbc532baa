"""The base station as a state machine: its members, its slots and its clock. No I/O."""
