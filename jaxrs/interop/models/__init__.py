"""Read a NumPyro model as a density. These modules import NumPyro, so import them on need."""
