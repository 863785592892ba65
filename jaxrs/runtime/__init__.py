"""Trace the density, compile code with and without it, and run that on the right device."""
