"""Tempering, preconditioning and flow matching: the paper's Algorithm 1 and its driver."""
