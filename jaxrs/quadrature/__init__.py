"""Deterministic quadrature for a density of one number: its normaliser, CDF and quantiles.

A panel is an interval that one quadrature rule integrates. A table is a set of panels that covers
the domain, with the mass of each.
"""
