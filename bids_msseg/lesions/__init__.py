"""From a fitted scan to its lesions. Arrays in, arrays out.

The paper's model (section 3, and the third appendix):

    sampler.py                        the Gibbs sampler over the lesion map z, the code h and the lesion's Gaussian
    vae.py                            the VAE that models the shape of lesions
    sparse_vae.py, sparse_plan.py     the same VAE, evaluated only where a lesion could be

What is not in the paper:

    network.py, unet.py, planes.py    the U-Nets that refine the sampler's answer, unless --lesion-model is `paper`
    tiles.py                          runs a U-Net on the parts of a scan that hold brain
    network_input.py, lesion_input.py their input, with the template of `normal_template.py`
    calibration.py                    from their log odds to probabilities of lesion
    uncalibrated.py                   the same for the networks that release 0.2.0 trained
    change_input.py                   the input of another such U-Net, which compares two sessions
    description.py, regions.py        the tables of lesions and possible lesions
    kinds.py, enhancement.py          black holes, and what a post-contrast T1w adds
    filling.py                        the image with lesions filled in

The rest of the paper's section 3 is outside this folder:

    segmentation/lesion_sampling.py   the intensity constraint, the first lesion map, and the numbers of sweeps
    segmentation/assembly.py          the threshold gamma, and the labels of the voxels that are not lesion
    training/bound.py, prior.py       learning the VAE by its lower bound, and the lesion prior beta

`model/__init__.py` lists the paper's symbols. Here, its z is `lesions` and its h is `code`.
"""
