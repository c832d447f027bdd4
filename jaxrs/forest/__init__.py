"""Scalar states that each depend on one parent, under any likelihood: series, and nested groups."""
