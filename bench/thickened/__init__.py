"""The thickened front beside resolved and plain ones. docs/coarse-meshes.md has the figures."""
