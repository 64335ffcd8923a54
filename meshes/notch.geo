// A 2 x 1 channel with a V notch, 0.25 deep and 0.3 wide, cut into the middle of its bottom wall.
h = 0.03;
depth = 0.25;
width = 0.3;

Point(1) = {0, 0, 0, h};
Point(2) = {1 - width / 2, 0, 0, h};
Point(3) = {1, -depth, 0, h};
Point(4) = {1 + width / 2, 0, 0, h};
Point(5) = {2, 0, 0, h};
Point(6) = {2, 1, 0, h};
Point(7) = {0, 1, 0, h};
For i In {1:7}
  Line(i) = {i, i % 7 + 1};
EndFor
Curve Loop(1) = {1:7};
Plane Surface(1) = {1};

Physical Curve("wall", 1) = {1:4};
Physical Curve("open", 2) = {5:7};
Physical Surface("fluid", 3) = {1};
