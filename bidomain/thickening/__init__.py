"""The thickened front, for meshes that are too coarse for the real one.

    dv/dt = pace (R / F + F diffusion) + (F - 1) kappa g

R is the cell's own rate with its stimulus, and the states move at the same `pace` / F. For any F that travels with it,
a plane front keeps its speed and becomes F times wider. F is 1 outside the upstroke. Curvature kappa would slow the
front F times too much, which the last term takes back; g is sqrt(grad v . D grad v). The pace makes up for the speed
that the mesh still loses.
"""
