"""The misorientation model: energies from dihedral angles, in sections or in three dimensions."""
