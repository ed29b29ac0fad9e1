"""The anatomy of two ventricles: surfaces, coordinates and fibres, the Purkinje trees, electrodes and the torso."""
