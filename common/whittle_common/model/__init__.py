"""The model: a scenario, and the tasks, devices and energies that follow from it. No I/O."""
