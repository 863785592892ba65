"""The target, the accept/reject kernel and the fill loop that every method shares."""
