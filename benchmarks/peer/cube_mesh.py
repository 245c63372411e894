"""Write an unstructured mesh of the 40 mm cube, as iso2mesh would, for both tools to read."""

import argparse
from pathlib import Path

import gmsh
import numpy as np
from scipy.io import savemat

EDGE_LENGTH = 0.9  # mm; gives about 70,000 nodes
TETRAHEDRON = 4  # Gmsh's number for the element type


def mesh_cube() -> tuple[np.ndarray, np.ndarray]:
    """The nodes, and the tetrahedra as node numbers from 1."""
    gmsh.initialize(readConfigFiles=False)
    try:
        gmsh.option.setNumber("General.Verbosity", 2)
        gmsh.option.setNumber("Mesh.MeshSizeMin", EDGE_LENGTH)
        gmsh.option.setNumber("Mesh.MeshSizeMax", EDGE_LENGTH)
        gmsh.model.occ.addBox(-20, -20, -40, 40, 40, 40)
        gmsh.model.occ.synchronize()
        gmsh.model.mesh.generate(3)
        tags, coordinates, _ = gmsh.model.mesh.getNodes()
        _, corners = gmsh.model.mesh.getElementsByType(TETRAHEDRON)
    finally:
        gmsh.finalize()
    order = np.argsort(tags)
    tetrahedra = np.searchsorted(tags[order], corners).reshape(-1, 4) + 1
    return coordinates.reshape(-1, 3)[order], tetrahedra


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("output", type=Path, metavar="FILE.mat")
    output = parser.parse_args().output
    node, tetrahedra = mesh_cube()
    elem = np.column_stack([tetrahedra, np.ones(len(tetrahedra))])  # the last column is the region
    savemat(output, {"node": node, "elem": elem})
    print(f"{output}: {len(node):,} nodes, {len(elem):,} tetrahedra")


if __name__ == "__main__":
    main()
