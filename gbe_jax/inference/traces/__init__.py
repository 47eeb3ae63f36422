"""The dependence on the plane, from the traces of a section, on top of a misorientation fit."""
