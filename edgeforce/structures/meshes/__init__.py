"""Results of finite-element programs: a mesh, its modes, and static load cases."""
