"""Modelled users: their tasks, savings, options and totals. No I/O."""
