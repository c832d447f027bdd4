"""What the front ends share: a model recorded as one jaxpr of its sites, and summing sites out."""
