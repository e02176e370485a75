"""Integrals of the multinormal distribution: the probability that some or all linear components fail."""
