"""The Hessian's lowest eigenpairs: followed during a search, and proven at its end."""
