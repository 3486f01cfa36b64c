"""From a fitted scan to its lesions. Arrays in, arrays out.

The paper's model (section 3, and the third appendix):

    sampler.py                        the Gibbs sampler over the lesion map z, the code h and the lesion's Gaussian
    vae.py                            the VAE that models the shape of lesions
    sparse_vae.py, sparse_plan.py     the same VAE, evaluated only where a lesion could be

What is not in the paper:

    unet.py, network_input.py         the U-Net that refines the sampler's answer, unless --lesion-model is `paper`
    change_input.py                   the input of a second such U-Net, which compares two sessions
    description.py, filling.py        the table of lesions, and the image with lesions filled in

The rest of the paper's section 3 is outside this folder:

    segmentation/lesion_sampling.py   the intensity constraint, the first lesion map, and the numbers of sweeps
    segmentation/assembly.py          the threshold gamma, and the labels of the voxels that are not lesion
    training/bound.py, prior.py       learning the VAE by its lower bound, and the lesion prior beta

`model/__init__.py` lists the paper's symbols. Here, its z is `lesions` and its h is `code`.
"""
