"""Easy Rejection Sampling (Raff, McLean and Holt, 2023)."""

from jaxrs.methods.ers.method import ERS

__all__ = ["ERS"]
