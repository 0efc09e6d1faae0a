"""One module a suite: `CASES`, a list of JSON-able dicts, and `run(case) -> dict`."""
