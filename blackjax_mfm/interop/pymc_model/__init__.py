"""Reading a PyMC model. These modules import PyMC, so they load on first use."""
