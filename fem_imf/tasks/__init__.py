"""The tasks: what a user calls. Each is collective over the mesh's communicator."""
