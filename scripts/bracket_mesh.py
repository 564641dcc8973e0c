"""Writes examples/bracket.msh. It needs Gmsh's own package: pip install gmsh."""

from pathlib import Path

import gmsh

gmsh.initialize()
gmsh.option.setNumber("General.Verbosity", 2)
occ = gmsh.model.occ

# A steel angle, in metres, with a window in its upright and an aluminium block at the top of that.
foot, upright = occ.addBox(0, 0, 0, 0.08, 0.06, 0.01), occ.addBox(0, 0, 0, 0.01, 0.06, 0.09)
angle = occ.fuse([(3, foot)], [(3, upright)])[0]
angle = occ.cut(angle, [(3, occ.addCylinder(-0.01, 0.03, 0.038, 0.03, 0, 0, 0.013))])[0]
block = occ.addBox(0.01, 0.01, 0.066, 0.024, 0.04, 0.024)
block = occ.cut([(3, block)], [(3, occ.addCylinder(0.022, 0, 0.078, 0, 0.06, 0, 0.005))])[0]
steel, aluminium = occ.fragment(angle, block)[1]
occ.synchronize()


def faces_in(low, high):
    corners = [*(own - 1e-5 for own in low), *(own + 1e-5 for own in high)]
    return [tag for _, tag in gmsh.model.getEntitiesInBoundingBox(*corners, 2)]


gmsh.model.addPhysicalGroup(3, [tag for _, tag in steel], name="steel")
gmsh.model.addPhysicalGroup(3, [tag for _, tag in aluminium], name="aluminium")
gmsh.model.addPhysicalGroup(2, faces_in((0.017, 0, 0.073), (0.027, 0.06, 0.083)), name="bore")
gmsh.model.addPhysicalGroup(2, faces_in((0, 0, 0), (0.08, 0.06, 0)), name="base")
for option, value in (
    ("MeshSizeMax", 0.004),
    ("MeshSizeFromCurvature", 12),
    ("MshFileVersion", 4.1),
):
    gmsh.option.setNumber(f"Mesh.{option}", value)
gmsh.model.mesh.generate(3)
gmsh.write(str(Path(__file__).parents[1] / "examples" / "bracket.msh"))
gmsh.finalize()
