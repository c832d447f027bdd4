"""Proving a bound by branch and bound over boxes, and sampling from the boxes themselves."""
