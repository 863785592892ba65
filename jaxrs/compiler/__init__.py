"""Read traced programs, cut them into stages, and keep what has been compiled."""
