"""Adaptive rejection sampling."""

from jaxrs.methods.ars.method import ARS

__all__ = ["ARS"]
