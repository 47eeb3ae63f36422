"""From a grain map to junctions: voxel faces and edges, segments of lines, fitted surfaces."""
