"""One module a suite: `CASES`, a list of JSON-able dicts, and `run(case) -> dict`.

A suite that reads outside data may add `missing_data(case)`, naming an unset environment variable.
"""
