"""Many runs at once: comparisons, sweeps, and the experiments of the paper."""
