"""Benchmarks of blackjax_mfm and its peers. Run them with `python -m benchmarks`."""
