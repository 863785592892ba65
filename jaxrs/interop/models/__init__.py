"""Turn a NumPyro model into a density. These modules import NumPyro, so import them lazily.

A site's input is what the sampler supplies for it: its value if it is discrete, and its
unconstrained value if it is continuous. A term is one site's contribution to the log density. A
form is one way to sample a model: as it is written, with groups integrated out, or non-centred.
"""
