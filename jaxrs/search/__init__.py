"""Find a density's mass and judge its tails, without gradients and at any scale."""
