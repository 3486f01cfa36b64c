import jax
import numpy as np

from bids_msseg.lesions import unet

CHANNELS = 5
RANDOM = unet.random_weights(np.random.default_rng(0), CHANNELS)


def test_a_layer_is_a_3d_convolution():
    values = np.random.default_rng(1).normal(size=(2, 5, 8, 8, 16)).astype("f4")
    kernel = RANDOM["half/kernel"].reshape(3, 3, 16, 3, 32).transpose(3, 0, 1, 2, 4)
    expected = jax.lax.conv_general_dilated(
        values, kernel, (1, 1, 1), "SAME", dimension_numbers=("NDHWC", "DHWIO", "NDHWC")
    )
    np.testing.assert_allclose(unet._convolve(RANDOM, "half", values), expected, atol=1e-4)


def test_slabs_join_without_a_seam_and_models_answer_with_their_mean_log_odds():
    inputs = np.random.default_rng(0).normal(size=(2 * unet.SLAB + 9, 32, 32, CHANNELS)).astype("f4")
    ensemble = [RANDOM, unet.random_weights(np.random.default_rng(1), CHANNELS)]
    apart = [jax.jit(unet.log_odds)(weights, inputs[None])[0] for weights in ensemble]
    found = unet.predict(ensemble, inputs.__getitem__, inputs.shape[:3])
    np.testing.assert_allclose(found, np.mean(apart, axis=0), atol=1e-4)
