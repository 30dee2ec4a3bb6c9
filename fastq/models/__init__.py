"""The model families, one module or folder each."""
