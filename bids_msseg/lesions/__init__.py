"""The shape network, the sampler and the description of lesions. Arrays in, arrays out."""
