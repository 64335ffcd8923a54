// The box of the Landau-Brazovskii demo, periodic in both directions.
h = 0.9;
Lx = 16 * Pi / Sqrt(3);
Ly = 8 * Pi;

Point(1) = {0, 0, 0, h};
Point(2) = {Lx, 0, 0, h};
Point(3) = {Lx, Ly, 0, h};
Point(4) = {0, Ly, 0, h};
Line(1) = {1, 2};
Line(2) = {2, 3};
Line(3) = {4, 3};
Line(4) = {1, 4};
Curve Loop(1) = {1, 2, -3, -4};
Plane Surface(1) = {1};

Periodic Curve{2} = {4} Translate{Lx, 0, 0};
Periodic Curve{3} = {1} Translate{0, Ly, 0};

Physical Curve("sides", 1) = {1:4};
Physical Surface("box", 2) = {1};
