import jax
import numpy as np
import pytest
from scipy import ndimage

from bids_msseg.atlas.vae_layers import DECODED_OFFSET, DECODER, ENCODER, GRID
from bids_msseg.lesions import sparse_vae
from bids_msseg.lesions.sparse_plan import make_plan
from bids_msseg.lesions.vae import convolve, convolve_transposed, decode_through, encode_through
from bids_msseg.registration.transforms import shift, turn

encode, decode = jax.jit(sparse_vae.encode), jax.jit(sparse_vae.decode)


def on_candidates(values, plan):
    return np.pad(values.astype(np.float32), (0, plan.from_vae.index.shape[1] - len(values)))


def test_the_network_gives_the_published_outputs(atlas, shared_dir):
    reference = np.load(shared_dir / "reference/shape-model.npz")
    lesions, crop = np.zeros(GRID, bool), np.zeros(GRID, bool)
    lesions[70:78, 100:112, 95:101] = lesions[120:124, 140:143, 90:95] = crop[64:84, 94:118, 89:107] = True
    candidates = lesions | crop
    plan = make_plan(np.argwhere(candidates), np.eye(4))

    mean, spread = encode(atlas.vae, plan, on_candidates(lesions[candidates], plan))
    decoded = np.asarray(decode(atlas.vae, plan, mean))[: candidates.sum()][crop[candidates]]

    np.testing.assert_allclose(np.ravel(mean), reference["mean"].ravel(), atol=2e-3)
    np.testing.assert_allclose(np.ravel(spread), reference["std"].ravel(), atol=2e-3)
    np.testing.assert_allclose(decoded, reference["decoded_crop"].ravel(), rtol=5e-3, atol=1e-6)


@pytest.mark.slow
def test_the_sparse_network_equals_the_dense_one_on_thick_oblique_slices(atlas):
    mask = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(60, 60, 50)), 1) > 0.35
    lesions = mask & (np.random.default_rng(1).uniform(size=mask.shape) < 0.8)
    # The slices run past the network's grid at both ends.
    to_vae = shift(np.array([60.0, 80, -10])) @ turn((8, 5, -10)) @ np.diag([0.9, 0.9, 4.2, 1])
    voxels = np.argwhere(mask)
    plan = make_plan(voxels, to_vae)

    grid = ndimage.affine_transform(
        lesions.astype("f4"), np.linalg.inv(to_vae), output_shape=GRID, order=1, mode="grid-constant"
    )
    dense_mean, _ = jax.jit(encode_through, static_argnums=1)(atlas.vae, ENCODER, grid[None, ..., None])
    logits = jax.jit(decode_through, static_argnums=1)(atlas.vae, DECODER, dense_mean)[0, ..., 0]
    where = voxels @ to_vae[:3, :3].T + to_vae[:3, 3] - DECODED_OFFSET
    expected = ndimage.map_coordinates(np.asarray(jax.nn.sigmoid(logits)), where.T, order=1, mode="grid-constant")

    mean, _ = encode(atlas.vae, plan, on_candidates(lesions[mask], plan))
    np.testing.assert_allclose(mean, dense_mean, atol=2e-3)
    np.testing.assert_allclose(decode(atlas.vae, plan, mean)[: len(voxels)], expected, atol=1e-3)


@pytest.mark.parametrize(("width", "stride"), [(3, 1), (5, 2)])
def test_the_transposed_convolution_is_the_adjoint(width, stride):
    random = np.random.default_rng(0)
    fine, kernel = (
        random.normal(size=(1, 9, 11, 7, 2)).astype("f4"),
        random.normal(size=(width,) * 3 + (2, 3)).astype("f4"),
    )
    forward = convolve(fine, kernel, stride)
    coarse = random.normal(size=forward.shape).astype("f4")
    assert np.vdot(forward, coarse) == pytest.approx(
        np.vdot(fine, convolve_transposed(coarse, kernel, stride)), rel=1e-4
    )
