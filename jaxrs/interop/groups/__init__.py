"""Integrate out the groups of a multilevel model, and draw them afterwards.

A group is a few latent scalars that are conditionally independent of all other groups, given the
remaining sites, which are called shared. Its width is the number of those scalars. The array z, of
shape `(width, groups)`, holds the unconstrained values of all the groups.

    summands    split a log density into its additive terms
    structure   find the groups, and the group that each term depends on
    newton      find the location and scale of every group's conditional at once
    rules       the quadrature rules, from the cheapest to the finest
    marginal    compute the shared sites' log density, draw the groups, and check both
"""
