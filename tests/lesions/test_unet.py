import jax
import numpy as np

from bids_msseg.atlas.store import LESION_NETWORK, ensemble_weights
from bids_msseg.lesions import tiles, unet
from bids_msseg.lesions.lesion_input import LESION_CHANNELS

CHANNELS = 5
RANDOM = unet.random_weights(np.random.default_rng(0), CHANNELS)


def test_a_layer_is_a_3d_convolution():
    values = np.random.default_rng(1).normal(size=(2, 5, 8, 8, 16)).astype("f4")
    kernel = RANDOM["half/kernel"].reshape(3, 3, 16, 3, 32).transpose(3, 0, 1, 2, 4)
    expected = jax.lax.conv_general_dilated(
        values, kernel, (1, 1, 1), "SAME", dimension_numbers=("NDHWC", "DHWIO", "NDHWC")
    )
    np.testing.assert_allclose(unet._convolve(RANDOM, "half", values), expected, atol=1e-4)


def whole(weights, inputs):
    return np.asarray(jax.jit(unet.log_odds)(weights, inputs[None])[0])


def test_tiles_join_without_a_seam_and_models_answer_with_their_mean_log_odds(monkeypatch):
    monkeypatch.setattr(tiles, "CAPACITY", 160)
    inputs = np.random.default_rng(0).normal(size=(17, 32, 24, CHANNELS)).astype("f4")
    ensemble = [RANDOM, unet.random_weights(np.random.default_rng(1), CHANNELS)]
    table = tiles.tabulate(inputs.__getitem__, np.ones(inputs.shape[:3], bool))
    expected = np.mean([whole(weights, inputs) for weights in ensemble], axis=0)
    np.testing.assert_allclose(tiles.predict(ensemble, table), expected, atol=1e-4)


def test_leaving_out_empty_space_hardly_changes_the_answer_in_the_brain(atlas):
    """With the shipped weights, since what matters is how little they carry through empty space."""
    weights, (slices, x, y) = ensemble_weights(atlas, LESION_NETWORK)[0], np.indices((24, 72, 72))
    depth = 28 - np.sqrt(6 * (slices - 12) ** 2 + (x - 33) ** 2 + (y - 37) ** 2)
    inputs = (
        np.random.default_rng(0).normal(0, 0.3, (*depth.shape, LESION_CHANNELS)).astype("f4") * (depth > 0)[..., None]
    )
    found = tiles.predict([weights], tiles.tabulate(inputs.__getitem__, depth > 0))
    errors = np.abs(found - whole(weights, inputs))
    assert errors[depth > 6].mean() < 0.02 * found[depth > 6].std()
    assert errors[depth > 20].max() < 1e-3
