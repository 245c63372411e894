// The paper's 3D phantom: a 40 mm cube with an absorbing rod from top to bottom. Lengths are mm.
// Region 1 is the background (mua 0.02, musp 0.85, n 1.52) and region 2 the rod (mua 0.06).
SetFactory("OpenCASCADE");
DefineConstant[ spacing = 2.0 ];

Box(1) = {-20, -20, -40, 40, 40, 40};
Cylinder(2) = {0, -4, -40, 0, 0, 40, 2.5};
BooleanDifference(3) = { Volume{1}; Delete; }{ Volume{2}; };
Coherence;

Physical Volume("background", 1) = {3};
Physical Volume("rod", 2) = {2};

// Sources and detectors alternate around the cube at half height. Light varies fastest there.
optodes[] = {};
For along In {-12:12:8}
  p = newp; Point(p) = {along, -20, -20}; optodes[] += p;
  p = newp; Point(p) = {along, 20, -20}; optodes[] += p;
  p = newp; Point(p) = {-20, along, -20}; optodes[] += p;
  p = newp; Point(p) = {20, along, -20}; optodes[] += p;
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
Mesh.MeshSizeFromCurvature = 20;
