"""What all backends share: their interface, the checks, the algebra and the solver."""
