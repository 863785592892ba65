"""Integrate out the groups of a multilevel model, and draw them afterwards.

A group is a few latent numbers that are independent of all other groups, given the shared sites.

    summands    split a log density into the terms that it adds up
    structure   find the groups, and the one that each term reads
    newton      locate and scale every group's conditional at once
    rules       the quadrature rules, from the cheapest to the finest
    marginal    the log density of the shared sites, the draws of the groups, and the check of both
"""
