"""The problem layer: it turns an energy in UFL, on a mesh, into functions of vectors."""
