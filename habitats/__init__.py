"""Conversion of input files to reef cells: file readers, the grid, reef area, depth and exposure."""
