// The unit ball, in curved tetrahedra of second order.
SetFactory("OpenCASCADE");
Sphere(1) = {0, 0, 0, 1};
Mesh.MeshSizeMin = 0.3;
Mesh.MeshSizeMax = 0.3;
Mesh.ElementOrder = 2;

Physical Surface("surface", 1) = {1};
Physical Volume("ball", 2) = {1};
