"""The experiments of the paper: their figures, its claims, and the report on both."""
