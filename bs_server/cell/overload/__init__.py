"""A cell past its capacity: noticing it, and doing less instead of nothing."""
