"""Pliable rejection sampling, on a box and on unbounded support."""

from jaxrs.methods.prs.method import EPRS, PRS

__all__ = ["EPRS", "PRS"]
