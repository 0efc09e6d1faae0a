"""The user's density, as programs that can be compiled once and never go stale."""
