"""Derivatives of a run's results, by custom rules that do not differentiate its loops.

These names recur throughout the package:
    live: a pytree of the inputs that a result can be differentiated with respect to.
    moving: the same structure with a bool for each leaf, true if it is being differentiated.
    surrogate: a function whose derivative is used as that of a result. Its value is discarded, so
        it need only be right up to a constant.
"""
