"""A patient's lesions, on the template's grid.

The lesions of a first visit are drawn from the paper's own generative model (its section 3.1): a random code is decoded
by the VAE, which learned from real patients' masks, and multiplied by the atlas's prior of where lesions lie. The
likeliest voxels of white matter become lesion, until the wanted load is reached.
"""

import jax
import numpy as np
from jaxtyping import Array, Float
from scipy import ndimage

from bids_msseg.atlas import vae_layers
from bids_msseg.atlas.standard import TEMPLATE_GRID
from bids_msseg.atlas.store import Atlas
from bids_msseg.compilation.jit import cached_jit
from bids_msseg.images.blurring import smooth
from bids_msseg.images.grid import Grid
from bids_msseg.images.resampling import resample
from bids_msseg.lesions.vae import Weights, decode_through
from bids_msseg.registration.transforms import shift
from bids_msseg.simulation.implants import texture
from bids_msseg.simulation.template_head import Head, TemplateMask

# At full weight, a random code scatters lesions evenly. The prior must win for them to gather at the ventricles.
SHAPE_POWER = 0.27
SMALLEST_MM3 = 20
# A new lesion keeps this far from all others, so that it counts as one new lesion and not as growth.
CLEARANCE_MM = 12


@cached_jit()
def _decode(weights: Weights, code: Float[Array, "1 5 7 5 16"]) -> Float[Array, "189 221 189"]:
    return jax.nn.sigmoid(decode_through(weights, vae_layers.DECODER, code)[0, ..., 0])


def first_lesions(random: np.random.Generator, atlas: Atlas, head: Head, voxels: float) -> TemplateMask:
    """About so many voxels of lesion."""
    if not voxels:
        return np.zeros_like(head.sites)
    decoded = np.asarray(_decode(atlas.vae, random.standard_normal(vae_layers.CODE_SHAPE, np.float32)))
    grid = Grid(vae_layers.DECODED, atlas.vae_affine @ shift(np.array(vae_layers.DECODED_OFFSET)))
    # The decoder gives smooth probabilities, whereas a lesion's edge is ragged.
    ragged = np.exp(0.16 * texture(random, TEMPLATE_GRID.shape, 1.2))
    chance = resample(decoded, grid, TEMPLATE_GRID) ** SHAPE_POWER * head.lesion_prior * ragged * head.sites
    numbers, _ = ndimage.label(chance > np.sort(chance[head.sites])[-round(voxels)])
    return (numbers > 0) & (np.bincount(numbers.ravel()) >= SMALLEST_MM3)[numbers]


def new_lesions(random: np.random.Generator, head: Head, earlier: TemplateMask, count: int) -> TemplateMask:
    """So many ovoids of 6 to 11 mm, whose long axes point away from the midline as Dawson's fingers do."""
    lesions = np.zeros_like(earlier)
    if not count:
        return lesions
    roomy = smooth(head.sites.astype(np.float32), TEMPLATE_GRID, 2.0) > 0.9
    offsets = np.indices((17, 17, 17)).T.reshape(-1, 3) - 8
    for _ in range(count):
        free = np.argwhere(roomy & ~ndimage.maximum_filter(earlier | lesions, 2 * CLEARANCE_MM + 1))
        chances = head.lesion_prior[tuple(free.T)].astype(float)
        centre = random.choice(free, p=chances / chances.sum())
        axis = np.array([np.sign(centre[0] - len(lesions) / 2), 0, 0.7]) + random.normal(0, 0.2, 3)
        along = offsets @ axis / np.linalg.norm(axis)
        length, width = random.uniform(4, 5.5), random.uniform(2.8, 3.6)
        reach = (along / length) ** 2 + ((offsets**2).sum(axis=1) - along**2) / width**2
        within = reach < 1 + 0.2 * texture(random, (17, 17, 17), 1.5).ravel()
        lesions[tuple((centre + offsets[within]).T)] = True
    return lesions & head.sites
