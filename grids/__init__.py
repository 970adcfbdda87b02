"""Where a process is solved: state lattices, finite-difference grids and meshes."""
