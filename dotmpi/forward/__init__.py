"""Green's functions and readings of the diffusion equation: closed forms and finite elements."""
