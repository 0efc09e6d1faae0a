"""Markov kernels, each in the shape of `blackjax.mala`."""
