"""Read traced programs, describe the platform, and choose how code is compiled for it."""
