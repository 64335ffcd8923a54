// The unit disk.
SetFactory("OpenCASCADE");
Disk(1) = {0, 0, 0, 1};
Mesh.MeshSizeMin = 0.1;
Mesh.MeshSizeMax = 0.1;

Physical Curve("rim", 1) = {1};
Physical Surface("disk", 2) = {1};
