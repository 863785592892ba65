"""Find a density's modes at any scale, and judge its poles, its rounding and its tails."""
