"""Integrate a density of one number, without randomness: its normaliser, CDF and quantiles."""
