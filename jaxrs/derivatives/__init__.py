"""Derivatives of a run's results, by rules that stand outside its loops."""
