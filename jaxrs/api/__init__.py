"""The entry points for one density, and the checks of their arguments."""
