"""From Gmsh and XDMF files to distributed meshes with their groups."""
