import gzip
import tracemalloc

import nibabel as nib
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from bids_msseg.errors import InputError
from bids_msseg.images.headers import MAX_VOXELS
from bids_msseg.images.loading import load_volume, read_grid

VOXELS = np.random.default_rng(0).integers(1, 120, (10, 12, 14)).astype(np.float32)
AFFINE = np.array([[-1.0, 0, 0, 40], [0, 1.5, 0, -60], [0, 0, 3, -20], [0, 0, 0, 1]])
RGB = np.dtype([("R", "u1"), ("G", "u1"), ("B", "u1")])


@pytest.fixture
def write(tmp_path):
    """Writes the bytes itself, since nibabel would repair the header on saving."""

    def write(voxels=VOXELS, sform=AFFINE, qform=None, *, kind=nib.Nifti1Header, order="<", gz=True, **fields):
        header = kind(endianness=order)
        header.set_data_shape(voxels.shape)
        header.set_data_dtype(voxels.dtype)
        header.set_sform(sform)
        header.set_qform(qform)
        header["vox_offset"] = header.single_vox_offset
        content = voxels.astype(header.get_data_dtype()).tobytes(order="F")
        for field, value in fields.items():
            header[field] = value
        content = header.binaryblock + bytes(4) + content
        path = tmp_path / ("scän 1.nii.gz" if gz else "scän 1.nii")
        path.write_bytes(gzip.compress(content) if gz else content)
        return path

    return write


def assert_clean(volume, voxels=VOXELS, affine=AFFINE):
    assert volume.data.dtype == np.float32
    np.testing.assert_array_equal(volume.data, voxels)
    np.testing.assert_allclose(volume.affine, affine, atol=2e-3)
    assert volume.warnings == ()


def assert_refused(path, cause):
    with pytest.raises(InputError, match=cause) as caught:
        load_volume(path)
    assert str(caught.value).startswith(f"{path}: ")


def random_affine(seed, shear=0.0):
    """Any rotation, handedness and voxel size, with an origin up to metres away."""
    rng = np.random.default_rng(seed)
    sheared = np.eye(3) + shear * np.triu(rng.uniform(-1, 1, (3, 3)), 1)
    scales = rng.uniform(0.3, 7, 3) * rng.choice([-1, 1], 3)
    return nib.affines.from_matvec(Rotation.random(None, rng).as_matrix() @ sheared * scales, rng.normal(0, 1000, 3))


@pytest.mark.parametrize("seed", range(20))
def test_either_form_in_any_unit_gives_the_same_geometry(write, seed):
    affine = random_affine(seed)
    for code, mm in [(0, 1), (2, 1), (1, 1000), (3, 0.001), (1 + 8, 1000)]:
        stored = np.diag([1 / mm] * 3 + [1]) @ affine
        for sform, qform in [(stored, None), (None, stored), (stored, stored)]:
            assert_clean(load_volume(write(VOXELS, sform, qform, xyzt_units=code)), affine=affine)


@pytest.mark.parametrize("seed", range(20))
def test_shear_is_kept_and_is_no_disagreement(write, seed):
    affine = random_affine(seed, shear=0.2)
    assert_clean(load_volume(write(VOXELS, affine, affine)), affine=affine)


@pytest.mark.parametrize("seed", range(20))
def test_every_voxel_keeps_its_place_in_the_world_in_any_axis_order(tmp_path, seed):
    rng = np.random.default_rng(seed)
    affine = random_affine(seed)
    orientation = np.column_stack([rng.permutation(3), rng.choice([-1, 1], 3)])
    reordered = nib.Nifti1Image(VOXELS, affine).as_reoriented(orientation)
    reordered.to_filename(tmp_path / "scan.nii.gz")
    volume = load_volume(tmp_path / "scan.nii.gz")
    assert volume.data.shape == reordered.shape
    indices = nib.affines.apply_affine(np.linalg.inv(affine) @ volume.affine, np.argwhere(volume.data))
    np.testing.assert_array_equal(volume.data.ravel(), VOXELS[tuple(np.rint(indices).astype(int).T)])


@pytest.mark.parametrize(
    ("change", "message"),
    [(nib.affines.from_matvec(np.eye(3), [3, 4, 0]), "by up to 5.0 mm"), (np.diag([-1, 1, 1, 1]), "left and right")],
)
def test_sform_wins_a_disagreement_with_a_warning(write, change, message):
    path = write(VOXELS, AFFINE, change @ AFFINE)
    for source in (path, nib.load(path)):
        volume = load_volume(source)
        np.testing.assert_array_equal(volume.affine, AFFINE)
        (warning,) = volume.warnings
        assert message in warning and str(path) in warning


def test_one_broken_form_leaves_the_other(write):
    volume = load_volume(write(VOXELS, np.zeros((4, 4)), AFFINE))
    np.testing.assert_allclose(volume.affine, AFFINE)
    assert "sform is singular" in volume.warnings[0]
    assert_clean(load_volume(write(VOXELS, AFFINE, AFFINE, quatern_b=5)))


def test_qform_handedness_of_zero_is_right_handed(write):
    affine = np.diag([1.0, 2, 3, 1])
    assert_clean(load_volume(write(VOXELS, None, affine, pixdim=[0, 1, 2, 3, 1, 1, 1, 1])), affine=affine)


@pytest.mark.parametrize("kind", [nib.Nifti1Header, nib.Nifti2Header])
@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("gz", [True, False])
def test_any_format_and_data_type(write, kind, order, gz):
    for dtype in ["u1", "i1", "u2", "i2", "u4", "i4", "u8", "i8", "f4", "f8", "c8", "c16", RGB]:
        assert_clean(load_volume(write(VOXELS.astype(dtype), kind=kind, order=order, gz=gz)))


def test_complex_voxels_give_their_magnitude(write):
    assert_clean(load_volume(write(VOXELS * (3 - 4j))), 5 * VOXELS)


def test_trailing_singletons_wrong_suffix_and_zero_offset(write):
    assert_clean(load_volume(write(VOXELS[..., None, None])))
    assert_clean(load_volume(write(vox_offset=0)))
    path = write()
    assert_clean(load_volume(path.rename(path.with_suffix(""))))


def test_header_extensions_are_skipped(tmp_path):
    image = nib.Nifti1Image(VOXELS, AFFINE)
    image.header.extensions.append(nib.nifti1.Nifti1Extension("comment", b"x" * 1000))
    image.to_filename(tmp_path / "scan.nii.gz")
    assert_clean(load_volume(tmp_path / "scan.nii.gz"))


@pytest.mark.parametrize(("slope", "expected"), [(2.5, 2.5 * VOXELS - 30), (0, VOXELS), (np.nan, VOXELS)])
def test_slope_and_intercept_apply_and_negatives_stay(write, slope, expected):
    assert_clean(load_volume(write(VOXELS.astype("i2"), scl_slope=slope, scl_inter=-30)), expected)


@pytest.mark.parametrize("scale", [np.float64(1e300), np.float64(1e-300), np.float32(1e30), np.float32(1e-30)])
def test_extreme_scales_keep_the_ratios(write, scale):
    data = load_volume(write(VOXELS * scale)).data
    assert 500 < data.max() < 2000
    np.testing.assert_allclose(data / data.max(), VOXELS / VOXELS.max(), rtol=1e-6)


def test_a_few_wild_voxels_become_zero_and_leave_the_rest(write):
    voxels, expected = VOXELS.astype(np.float64), VOXELS.copy()
    voxels[0, 0, :4], expected[0, 0, :4] = [np.nan, np.inf, -np.inf, 1e300], 0
    assert_clean(load_volume(write(voxels)), expected)


def test_many_missing_voxels_warn(write):
    voxels = VOXELS.copy()
    voxels[:3] = np.nan
    volume = load_volume(write(voxels))
    assert not volume.data[:3].any()
    assert "30% of the voxels" in volume.warnings[0]


@pytest.mark.parametrize("kind", [nib.Nifti1Image, nib.Nifti2Image, nib.MGHImage])
def test_an_image_in_memory_is_never_changed_or_shared(kind):
    voxels = VOXELS.copy()
    voxels[0, 0, 0] = np.nan
    image = kind(voxels, AFFINE)
    header = image.header.binaryblock
    volume = load_volume(image)
    assert_clean(volume, np.nan_to_num(voxels))
    assert np.isnan(voxels[0, 0, 0]) and image.header.binaryblock == header
    assert not np.shares_memory(volume.data, voxels) and not np.shares_memory(volume.affine, image.affine)


def test_an_affine_edited_in_place_is_honoured():
    image = nib.Nifti1Image(VOXELS, AFFINE)
    image.affine[0, 3] = 7
    assert load_volume(image).affine[0, 3] == 7


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        (nib.Nifti1Image(VOXELS, None), "neither qform nor sform"),
        (nib.AnalyzeImage(VOXELS, AFFINE), "left from right"),
        (VOXELS, "path or a nibabel image"),
    ],
)
def test_objects_without_orientation_are_refused(source, cause):
    with pytest.raises(InputError, match=f"^FLAIR: .*{cause}"):
        load_volume(source, "FLAIR")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"sform": None}, "neither qform nor sform"),
        ({"sform": AFFINE[:, [0, 0, 2, 3]]}, "singular"),
        ({"sform": None, "qform": AFFINE, "pixdim": [1, 0, 1, 1, 1, 1, 1, 1]}, "singular"),
        ({"srow_x": [np.nan, 0, 0, 0]}, "not finite"),
        ({"srow_x": [1, 0, 0, np.inf]}, "not finite"),
        ({"xyzt_units": 1}, "wrong units"),
        ({"xyzt_units": 3}, "wrong units"),
        ({"voxels": np.stack([VOXELS, VOXELS], axis=-1)}, "4D series"),
        ({"voxels": VOXELS[:, :1]}, "single slice"),
        ({"voxels": VOXELS[0]}, "single slice"),
        ({"voxels": VOXELS * 0 + 7}, "constant"),
        ({"voxels": VOXELS * np.nan}, "constant"),
        ({"voxels": np.where(VOXELS > 60, np.nan, 7)}, "constant"),
        ({"voxels": np.arange(24, dtype="u1").view(RGB).reshape(2, 2, 2)}, "colour"),
        ({"dim": [3, 10, -12, 14, 1, 1, 1, 1]}, "header is damaged"),
        ({"datatype": 77}, "data type 77"),
        ({"datatype": 1}, "data type 1"),
        ({"vox_offset": np.nan}, "header is damaged"),
        ({"scl_slope": 2, "scl_inter": np.inf}, "header is damaged"),
        ({"magic": b"ni1"}, "not a single-file NIfTI"),
    ],
)
def test_unusable_images_are_refused_by_name(write, arguments, cause):
    assert_refused(write(**arguments), cause)


def test_a_mask_may_be_empty(write):
    assert_clean(load_volume(write(VOXELS * 0), mask=True), VOXELS * 0)


@pytest.mark.parametrize("gz", [True, False])
@pytest.mark.parametrize(("keep", "cause"), [(0, "empty"), (100, "truncated"), (1000, "truncated"), (-3, "truncated")])
def test_cut_files_are_refused(write, gz, keep, cause):
    path = write(gz=gz)
    path.write_bytes(path.read_bytes()[:keep])
    assert_refused(path, cause)


def test_a_cut_file_behind_a_nibabel_image_is_refused(write):
    path = write(gz=False)
    path.write_bytes(path.read_bytes()[:1000])
    with pytest.raises(InputError, match="truncated"):
        load_volume(nib.load(path))


def test_a_flipped_bit_fails_the_checksum(write):
    path = write(gz=False)
    content = bytearray(gzip.compress(path.read_bytes(), compresslevel=0))
    content[3000] ^= 1
    path.write_bytes(content)
    assert_refused(path, "damaged")


def test_absent_content_says_how_to_get_it(tmp_path):
    link, placeholder = tmp_path / "link.nii.gz", tmp_path / "placeholder.nii.gz"
    assert_refused(link, "no such file")
    link.symlink_to(".git/annex/objects/absent")
    assert_refused(link, "datalad get")
    placeholder.write_text("/annex/objects/MD5E-s1--0.nii.gz\n")
    assert_refused(placeholder, "datalad get")


@pytest.mark.parametrize(("kind", "size"), [(nib.Nifti1Header, 1300), (nib.Nifti2Header, 2**40)])
def test_a_huge_header_is_refused_before_any_allocation(write, kind, size):
    assert MAX_VOXELS > 3 * (256 / 0.3) ** 3
    path = write(kind=kind, dim=[3, size, size, size, 1, 1, 1, 1])
    tracemalloc.start()
    try:
        assert_refused(path, "the limit is")
        assert tracemalloc.get_traced_memory()[1] < 10_000_000
    finally:
        tracemalloc.stop()


def test_a_randomly_damaged_header_loads_or_is_refused_cleanly(write):
    path = write(VOXELS, AFFINE, AFFINE, gz=False)
    original = np.frombuffer(path.read_bytes(), np.uint8)
    rng = np.random.default_rng(0)
    refused = 0
    for _ in range(300):
        damaged = original.copy()
        damaged[rng.integers(0, 348, 8)] = rng.integers(0, 256, 8)
        path.write_bytes(damaged.tobytes())
        try:
            volume = load_volume(path)
        except InputError:
            refused += 1
        else:
            assert np.isfinite(volume.data).all() and 0 < volume.grid.voxel_mm3 < np.inf
    assert 0 < refused < 300


@pytest.mark.parametrize("name", ["image.mgz", "image.mgh"])
def test_freesurfers_format_is_read_whatever_it_is_named(tmp_path, name):
    nib.save(nib.MGHImage(VOXELS.astype("f4"), AFFINE), tmp_path / name)
    path = (tmp_path / name).rename(tmp_path / "image.nii.gz")
    volume = load_volume(path)
    assert np.array_equal(volume.data, VOXELS)
    assert volume.affine == pytest.approx(AFFINE, abs=1e-4)
    assert read_grid(path).has_voxels_of(volume.grid)


@pytest.mark.parametrize(
    ("content", "cause"),
    [(b"NRRD0004\ntype: short", "NRRD"), (bytes(128) + b"DICM", "DICOM"), (nib.AnalyzeHeader().binaryblock, "Analyze")],
)
def test_other_formats_are_named(tmp_path, content, cause):
    (tmp_path / "image.nii.gz").write_bytes(content + bytes(600))
    with pytest.raises(InputError, match=f"image.nii.gz: .*{cause}.*Convert"):
        load_volume(tmp_path / "image.nii.gz")


def smooth_ramp():
    return np.linalg.norm(np.indices((30, 30, 30)) - 14.5, axis=0) / 26


@pytest.mark.parametrize(("unsigned", "signed", "stored"), [("u2", "i2", "i2"), ("u1", "i1", "i1"), ("u2", "i2", "f4")])
def test_unsigned_values_that_were_stored_as_signed_are_read_as_they_were(unsigned, signed, stored):
    true = (0.7 * np.iinfo(unsigned).max * (1 - smooth_ramp())).astype(unsigned)
    volume = load_volume(nib.Nifti1Image(true.view(signed).astype(stored), AFFINE))
    assert np.array_equal(volume.data, true)
    assert "stored as signed" in volume.warnings[0]


def test_honest_signed_values_and_padding_stay():
    full_range = (65000 * smooth_ramp() - 32500).astype("i2")
    padded = np.where(smooth_ramp() < 0.5, 30000 * (1 - smooth_ramp()), -32768).astype("i2")
    for voxels in (full_range, padded):
        assert np.array_equal(load_volume(nib.Nifti1Image(voxels, AFFINE)).data, voxels)
