"""Distributions that can be both drawn from and evaluated."""
