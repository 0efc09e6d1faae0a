"""Reading a NumPyro model. These modules import NumPyro, so they load on first use."""
