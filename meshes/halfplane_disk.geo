// The paper's 2D phantom: the half plane y > 0 with an absorbing disk. Lengths are mm.
// Region 1 is the background (mua 0.02, D 0.33, n 1.37) and region 2 the disk (mua 0.22).
// The plane is cut off 30 mm, or seven decay lengths, beyond the outermost optodes.
SetFactory("OpenCASCADE");
DefineConstant[ spacing = 1.0 ];

Rectangle(1) = {-60, 0, 0, 120, 60};
Disk(2) = {0, 10, 0, 2.5};
BooleanDifference(3) = { Surface{1}; Delete; }{ Surface{2}; };
Coherence;

Physical Surface("background", 1) = {3};
Physical Surface("disk", 2) = {2};

// Sources and detectors alternate along the edge. Light varies fastest there.
optodes[] = {};
For along In {-30:30:2}
  p = newp; Point(p) = {along, 0, 0}; optodes[] += p;
EndFor

Field[1] = Distance;
Field[1].PointsList = {optodes[]};
Field[2] = Threshold;
Field[2].InField = 1;
Field[2].SizeMin = spacing / 4;
Field[2].SizeMax = spacing;
Field[2].DistMin = 1;
Field[2].DistMax = 8;
Background Field = 2;

Mesh.MeshSizeMax = spacing;
Mesh.MeshSizeFromCurvature = 60;
