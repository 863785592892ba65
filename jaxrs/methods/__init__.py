"""Ways to build and tighten an envelope."""
