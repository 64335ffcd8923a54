// The unit square, with its walls in two groups.
h = 0.025;

Point(1) = {0, 0, 0, h};
Point(2) = {1, 0, 0, h};
Point(3) = {1, 1, 0, h};
Point(4) = {0, 1, 0, h};
For i In {1:4}
  Line(i) = {i, i % 4 + 1};
EndFor
Curve Loop(1) = {1:4};
Plane Surface(1) = {1};

Physical Curve("horizontal", 1) = {1, 3};
Physical Curve("vertical", 2) = {2, 4};
Physical Surface("well", 3) = {1};
