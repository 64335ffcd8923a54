// The surface of the unit sphere, in flat triangles.
SetFactory("OpenCASCADE");
Sphere(1) = {0, 0, 0, 1};
Delete {Volume{1};}
Mesh.MeshSizeMin = 0.2;
Mesh.MeshSizeMax = 0.2;

Physical Surface("sphere", 1) = {1};
