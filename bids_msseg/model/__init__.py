"""The generative model of Cerri et al. 2021 (sections 2 and 3), and its fit to one scan. Arrays in, arrays out.

Read `likelihood.py` first, and then `fit.py`. That alternates the two halves of the paper's first appendix:

    the mesh (theta_l)          mesh.py, deformation.py, mesh_fit.py
    the intensities (theta_d)   mixture.py, bias.py, gem.py, m_step.py, and lesion_tie.py for the lesion (theta_les)

`posterior.py` then labels the voxels by equation 2. The lesion map is sampled afterwards, in `lesions/`.

These depart from the paper:

    subsampling.py                      the fit reads a subset of the voxels
    mixture.py                          a voxel may lack some contrasts, and variances have a floor
    bias.py                             the bias field has a weak prior
    descent.py, lattices.py             the mesh descends with momentum, and not by L-BFGS
    partial_volume.py, csf_level.py     CSF has one intensity, and a voxel may be part CSF
    likelihood.py, csf_spaces.py        a voxel may be an outlier, and CSF may lie beyond the mesh's ventricles

The paper's symbols have these names:

    d_i                    sample.values[:, i], the log intensities of voxel i
    d_i - C phi_i          corrected
    C                      intensities.bias
    mu_k, Sigma_k          gaussians.means, gaussians.covariances
    vertex j               node j
    alpha_j^k              priors[j, k]. With lesions it is the second appendix's alpha-tilde.
    psi_j^i                location.weights[i]
    w_ik                   responsibilities[k, i], for each Gaussian and times the voxel's volume
    beta_j, rho_i          node_lesion_prior, lesion_prior
    nu, kappa              PSEUDO_VOLUME_MM3, KAPPA

A label is one structure, such as the left thalamus. A class is a group of labels that share their Gaussians, such as
white matter (section 2.3). `atlas/classes.py` groups them and builds alpha-tilde. A `tet` is a tetrahedron.

`@cached_jit(static=n)` is `jax.jit` with the first n arguments static, and with a cache on disk. What differs
between a CPU and a GPU is in `blocks.py`: read `materialize(x)` as `x`.
"""
