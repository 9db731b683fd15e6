"""Objects as mixture components, and the manifold that unchanged ones lie on (Prendes et al.)."""
