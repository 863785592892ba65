"""The types that every part uses, and operations on arrays and random words."""
