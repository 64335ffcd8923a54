// Two unit cubes on the x axis, joined by a neck of radius 0.25 that is centred on the origin.
SetFactory("OpenCASCADE");
radius = 0.25;
length = 0.4;

Box(1) = {-1 - length / 2, -0.5, -0.5, 1, 1, 1};
Box(2) = {length / 2, -0.5, -0.5, 1, 1, 1};
Cylinder(3) = {-length / 2, 0, 0, length, 0, 0, radius};
BooleanUnion(4) = {Volume{1}; Delete;}{Volume{2, 3}; Delete;};

// The cells grow from 0.06 in the neck to 0.17 far from it.
Field[1] = MathEval;
Field[1].F = "Min(0.17, 0.06 + 0.2 * Max(0, Sqrt(x^2 + y^2 + z^2) - 0.35))";
Background Field = 1;
Mesh.MeshSizeExtendFromBoundary = 0;
Mesh.MeshSizeFromPoints = 0;

Physical Surface("surface", 1) = Surface{:};
Physical Volume("body", 2) = {4};
