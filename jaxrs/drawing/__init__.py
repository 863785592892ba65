"""The accept/reject kernel, the fill loop and the driver, which every method shares."""
