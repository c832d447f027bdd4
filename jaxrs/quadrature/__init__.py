"""Groups that are integrated out by adaptive quadrature, and then drawn given the rest."""
