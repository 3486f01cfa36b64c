import jax
import numpy as np

from bids_msseg.atlas.store import LESION_NETWORK, ensemble_weights
from bids_msseg.lesions import unet
from bids_msseg.lesions.network_input import ANATOMY, NetworkInput, channels

RANDOM = unet.random_weights(np.random.default_rng(0))


def white_matter(shape=(12, 32, 32), seed=0):
    images = np.random.default_rng(seed).normal(1, 0.04, (*shape, 3)).astype("f4")
    anatomy = np.zeros((*shape, len(ANATOMY)), "f4")
    anatomy[..., [ANATOMY.index(name) for name in ("white", "lesion", "x", "z")]] = 1, 0.4, 0.45, 0.5
    return NetworkInput(
        images, anatomy, np.zeros(shape, "f4"), np.array([0.72, 1.2, 1.35]), np.array([0.15, 0.15, 3.0]), 1.0
    )


def test_a_layer_is_a_3d_convolution():
    values = np.random.default_rng(1).normal(size=(2, 5, 8, 8, 16)).astype("f4")
    kernel = RANDOM["half/kernel"].reshape(3, 3, 16, 3, 32).transpose(3, 0, 1, 2, 4)
    expected = jax.lax.conv_general_dilated(
        values, kernel, (1, 1, 1), "SAME", dimension_numbers=("NDHWC", "DHWIO", "NDHWC")
    )
    np.testing.assert_allclose(unet._convolve(RANDOM, "half", values), expected, atol=1e-4)


def test_slabs_join_without_a_seam_and_the_paper_stands_where_nothing_is_shown():
    network_input = white_matter((2 * unet.SLAB + 9, 32, 32))
    network_input.images[-4:] = 0
    whole = jax.jit(unet.log_odds)(RANDOM, channels(network_input)[None])[0]
    found = unet.predict([RANDOM], lambda slab: channels(network_input.window((slab,))), network_input.sampled.shape)
    np.testing.assert_allclose(found, whole, atol=1e-4)
    assert (unet.refine([RANDOM], network_input, np.full(network_input.sampled.shape, 0.25))[-4:] == 0.25).all()


def test_members_answer_with_their_mean_log_odds():
    network_input, ensemble = white_matter((9, 32, 32)), [RANDOM, unet.random_weights(np.random.default_rng(1))]
    apart = [jax.jit(unet.log_odds)(weights, channels(network_input)[None])[0] for weights in ensemble]
    found = unet.predict(ensemble, lambda slab: channels(network_input.window((slab,))), network_input.sampled.shape)
    np.testing.assert_allclose(found, np.mean(apart, axis=0), atol=1e-4)


def test_only_a_blob_without_a_certain_voxel_is_halved():
    probability = np.array([[[0.6, 1.0, 0.4, 0.0, 0.9, 0.6]]])
    assert unet.halve_faint_blobs(probability).ravel().tolist() == [0.6, 1.0, 0.4, 0.0, 0.45, 0.3]


def test_the_shipped_network_finds_what_the_sampler_missed_or_without_a_flair_found_only_the_core_of(atlas):
    network_input, ensemble = white_matter(), ensemble_weights(atlas, LESION_NETWORK)
    distance = np.linalg.norm(np.indices(network_input.sampled.shape).T - [6, 16, 16], axis=-1).T
    network_input.images[...] += np.clip(4 - distance, 0, 1)[..., None] * np.float32([-0.35, 0.6, 1.0])
    for kept in (*np.eye(3, dtype="f4"), 1):
        core = ((distance < 2.1) & (np.broadcast_to(kept, 3)[1] == 0)).astype("f4")
        found = unet.refine(ensemble, network_input._replace(images=network_input.images * kept), core)
        assert found[distance < 2.5].min() > 0.5
        assert found[distance > 6].max() < 0.5
    assert sum(each.nbytes for weights in ensemble for each in weights.values()) < 2e6
