"""The samplers of the `peers` suite: one module each, with `run(task) -> Outcome`."""
