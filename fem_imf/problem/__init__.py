"""The problem layer: the only one that knows UFL and meshes. It turns an energy into vectors."""
