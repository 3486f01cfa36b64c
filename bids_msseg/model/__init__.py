"""The mesh, its deformation, the mixture, the bias field and their fit. Arrays in, arrays out."""
