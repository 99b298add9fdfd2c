"""What a Forecaster can do, a module to a capability, between frames and the arrays of `gpts.inference`."""
