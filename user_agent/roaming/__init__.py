"""Users on a map that move, and change sites: simulated, and between real stations."""
