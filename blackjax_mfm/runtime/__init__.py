"""Compiling, batching and devices."""
