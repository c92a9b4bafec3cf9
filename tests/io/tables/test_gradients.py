from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from narm_cli.calibration.examination import examined
from narm_cli.errors import InputError
from narm_cli.io.scans import load_scan
from tests.synthetic import OBLIQUE, degrees_between, save, synthetic, unit

SCAN = synthetic(OBLIQUE, shells=(1000, 3000))

pytestmark = pytest.mark.usefixtures("here")


def table_of(scan=SCAN, **changes):
    return load_scan(replace(scan, **changes).save()).gradients


def assert_is_clean(table):
    np.testing.assert_allclose(table.directions, SCAN.vectors, atol=1e-6)
    np.testing.assert_allclose(table.b_values, SCAN.b_values, rtol=1e-5)


def save_mrtrix_table(path):
    np.savetxt(path, np.column_stack([SCAN.vectors, SCAN.b_values]))


@pytest.mark.parametrize("codes", ["RAS", "LAS", "PSL", "ILP"])
def test_bvecs_come_out_in_scanner_space(codes, caplog):
    assert_is_clean(table_of(SCAN.stored_as(codes)))
    assert not caplog.messages


@pytest.mark.parametrize("name", ["sag20-ap", "mdt-b1k-b2k", "hcp-3x3x3"])
def test_real_tables_agree_with_mrtrix(name, real_scan, mrtrix):
    dwi, bvec, bval = (real_scan(name) / f"dwi.{end}" for end in ("nii.gz", "bvec", "bval"))
    theirs = np.loadtxt(mrtrix("mrinfo", dwi, "-fslgrad", bvec, bval, "-dwgrad").splitlines())
    ours = load_scan(dwi).gradients
    weighted = theirs[:, 3] > 50
    assert degrees_between(ours.directions[weighted], theirs[weighted, :3]).max() < 0.01
    np.testing.assert_allclose(ours.b_values, theirs[:, 3] * weighted, rtol=1e-3)


def test_transposed_tables_with_mixed_separators():
    dwi = SCAN.save()
    Path("dwi.bvec").write_text("".join(f"{x:.8f},{y:.8f}\t{z:.8f}\n" for x, y, z in SCAN.bvecs.T))
    np.savetxt("dwi.bval", SCAN.b_values)
    assert_is_clean(load_scan(dwi).gradients)
    np.savetxt("table.txt", [*SCAN.vectors.T, SCAN.b_values], delimiter=";")
    assert_is_clean(load_scan(dwi, grad="table.txt").gradients)


@pytest.mark.parametrize("b", [0, 0.001, 1.29, 5, 50])
@pytest.mark.parametrize("vector", [[0, 0, 0], [np.nan] * 3, [1, 0, 0]])
def test_ways_of_storing_b0(b, vector, caplog):
    vectors, b_values = SCAN.vectors.copy(), SCAN.b_values.copy()
    vectors[:2], b_values[:2] = vector, b
    assert_is_clean(table_of(vectors=vectors, b_values=b_values))
    assert not caplog.messages


def test_jittered_shells_and_repeated_directions():
    jitter = np.random.default_rng(0).uniform(-20, 20, 62)
    table = table_of(b_values=np.abs(SCAN.b_values + jitter))
    np.testing.assert_allclose(table.shells, [0, 1000, 3000], atol=10)
    assert table.distinct_directions == 30


def test_short_vectors_encode_a_lower_b(caplog):
    lengths = np.sqrt(SCAN.b_values / 3000)[:, None]
    assert_is_clean(table_of(vectors=SCAN.vectors * lengths, b_values=3000.0 * (lengths[:, 0] > 0)))
    assert "30 vectors are not of unit length" in caplog.text


def test_long_vectors_beside_a_unit_shell_encode_a_higher_b():
    lengths = np.sqrt(SCAN.b_values / 1000)[:, None]
    assert_is_clean(table_of(vectors=SCAN.vectors * lengths, b_values=1000.0 * (lengths[:, 0] > 0)))


@pytest.mark.parametrize("lengths", [1.005, 2, 100, np.linspace(0.5, 2, 62)[:, None]])
def test_vectors_that_are_merely_not_normalised(lengths):
    assert_is_clean(table_of(vectors=SCAN.vectors * lengths))


@pytest.mark.parametrize(("factor", "name"), [(1e-3, "ms/µm²"), (1e6, "s/m²")])
def test_other_units_are_converted_with_a_notice(factor, name, caplog, notes):
    assert_is_clean(table_of(b_values=SCAN.b_values * factor))
    assert name in notes[-1] and not caplog.messages


def test_a_trace_image_is_named_and_left_out(caplog, notes):
    with_trace = SCAN.volumes([*range(10), 0, *range(10, 62)])
    with_trace.b_values[10] = 2000
    scan = load_scan(with_trace.save())
    assert_is_clean(scan.gradients)
    np.testing.assert_array_equal(scan.signal, scan.voxels.take(SCAN.data))
    assert "leaving out volume 10 " in notes[-1] and not caplog.messages


@pytest.mark.parametrize("blank", [0, np.nan])
def test_a_blank_volume_is_named_and_left_out(blank, caplog):
    spoilt = SCAN.volumes([*range(10), 20, *range(10, 62)])
    spoilt.data[..., 10] = blank
    assert_is_clean(table_of(spoilt))
    assert "leaving out volume 10 " in caplog.text
    spoilt.data[..., :2] = blank
    with pytest.raises(InputError, match="no b=0"):
        table_of(spoilt)


def test_shear_uses_the_nearest_rotation_and_says_so(notes):
    dwi = SCAN.save()
    stretch = np.eye(4)
    stretch[0, 1] = stretch[1, 0] = 0.1
    axes = np.eye(4)
    axes[:3, :3] = unit(OBLIQUE[:3, :3].T).T
    save(dwi, SCAN.data, axes @ stretch)
    assert degrees_between(load_scan(dwi).gradients.directions[2:], SCAN.vectors[2:]).max() < 0.01
    assert "sheared" in str(notes)


def test_a_table_whose_b0_rows_are_out_of_place_is_refused():
    scan = load_scan(replace(SCAN, vectors=SCAN.vectors[::-1], b_values=SCAN.b_values[::-1]).save())
    with pytest.raises(InputError, match="as bright as b=0"):
        examined(scan)


@pytest.mark.parametrize(
    ("image", "bval", "bvec"),
    [
        ("data.nii.gz", "bvals", "bvecs"),
        ("scan.v2.nii.gz", "scan.v2.bvals", "scan.v2.bvecs"),
        ("eddy.nii.gz", "bvals", "eddy.eddy_rotated_bvecs"),
        ("sub-1/dwi/sub-1_run-2_dwi.nii.gz", "dwi.bval", "sub-1/sub-1_dwi.bvec"),
        ("sub-1/ses-a/dwi/sub-1_ses-a_acq-x_dwi.nii.gz", "acq-x_dwi.bval", "dwi.bvec"),
    ],
)
def test_files_are_found_by_their_usual_names(image, bval, bvec):
    Path(image).parent.mkdir(parents=True, exist_ok=True)
    SCAN.save("made")
    for decoy in ("bvecs", "dwi.bvec", "acq-y_dwi.bval"):
        Path(decoy).write_text("not this one")
    for ending, name in (("nii.gz", image), ("bval", bval), ("bvec", bvec)):
        Path(f"made.{ending}").replace(name)
    assert_is_clean(load_scan(image).gradients)


def test_qsiprep_bvecs_lose_to_the_mrtrix_table(caplog, notes):
    stem, lps = "sub-1_space-ACPC_desc-preproc_dwi", SCAN.stored_as("LPS")
    dwi = lps.save(stem)
    np.savetxt(f"{stem}.bvec", lps.bvecs * [[-1], [1], [1]])
    with pytest.raises(InputError, match="or QSIPrep's"):
        examined(load_scan(dwi))

    save_mrtrix_table(f"{stem}.b")
    assert_is_clean(load_scan(dwi).gradients)
    assert "lacks FSL's flip of x" in notes[-1] and not caplog.messages

    found = examined(load_scan(dwi, bval=f"{stem}.bval", bvec=f"{stem}.bvec"))
    assert_is_clean(found.scan.gradients)
    assert f"{stem}.bvec disagrees" in caplog.text


def test_two_tables_of_unlike_b_values_are_refused():
    save_mrtrix_table("dwi.b")
    with pytest.raises(InputError, match=r"dwi\.b disagrees.*--bvec"):
        table_of(b_values=SCAN.b_values / 2)


def test_many_volumes_without_a_direction_get_a_warning(caplog):
    table_of(vectors=SCAN.vectors * (np.arange(62) < 52)[:, None])
    assert "leaving out volume 52, 53" in caplog.text


def test_tables_that_agree_need_no_warning(caplog):
    save_mrtrix_table("dwi.b")
    assert_is_clean(table_of())
    assert not caplog.messages


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"b_values": SCAN.b_values[1:]}, "dwi.bval has 61 b-values, but dwi.nii.gz has 62"),
        ({"vectors": SCAN.vectors[1:]}, "dwi.bvec has 61 vectors, but dwi.nii.gz has 62"),
        ({"b_values": -SCAN.b_values}, "volume 2 .* is -1000"),
        ({"b_values": SCAN.b_values * np.nan}, "is nan"),
        ({"b_values": SCAN.b_values + np.inf}, "infinite"),
        ({"b_values": SCAN.b_values * 1000}, "above the limit"),
        ({"b_values": SCAN.b_values * 0}, "dwi.bval: every b-value is zero"),
        ({"vectors": SCAN.vectors * 0}, "0 distinct directions"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(InputError, match=message):
        table_of(**changes)


def test_files_of_the_wrong_kind():
    dwi = SCAN.save()
    with pytest.raises(InputError, match="right kind of file"):
        load_scan(dwi, bval="dwi.bvec", bvec="dwi.bval")
    np.savetxt("b_first.txt", np.column_stack([SCAN.b_values, SCAN.vectors]))
    with pytest.raises(InputError, match="b-values last"):
        load_scan(dwi, grad="b_first.txt")
    np.savetxt("dwi.bvec", SCAN.bvecs * [[1], [np.nan], [1]])
    with pytest.raises(InputError, match=r"volume 2 .* partly NaN"):
        load_scan(dwi)
    Path("dwi.bvec").unlink()
    with pytest.raises(InputError, match=r"no dwi\.bvec beside it"):
        load_scan(dwi)


@pytest.mark.parametrize("listed", [(55, 65), (45, 60), (100, 100)])
@pytest.mark.parametrize("vector", [[0, 0, 0], [1, 0, 0]])
def test_b0_listed_above_50_is_read_as_b0_and_it_is_said(listed, vector, caplog, notes):
    vectors, b_values = SCAN.vectors.copy(), SCAN.b_values.copy()
    vectors[:2], b_values[:2] = vector, listed
    assert_is_clean(table_of(vectors=vectors, b_values=b_values))
    assert "taking the 2 volumes" in notes[-1] and not caplog.messages


@pytest.mark.parametrize("low", [(80, 80), (40, 60, 100, 200)])
def test_a_true_low_shell_stays_weighted(low):
    b_values = SCAN.b_values.copy()
    b_values[2 : 2 + len(low)] = low
    np.testing.assert_allclose(table_of(b_values=b_values).b_values, b_values * (b_values > 50))


def test_the_b0_threshold_overrules_the_table(notes):
    b_values = np.r_[5, 150, 30, SCAN.b_values[3:]]
    dwi = replace(SCAN, b_values=b_values).save()
    assert load_scan(dwi, b0_threshold=200).gradients.b_values[:4].tolist() == [0, 0, 0, 1000]
    assert load_scan(dwi, b0_threshold=10).gradients.volume_numbers[:2].tolist() == [0, 3]
    assert "too low to fit" in notes[-1]
    with pytest.raises(InputError, match="--b0-threshold is 3000"):
        load_scan(dwi, b0_threshold=3000)
    with pytest.raises(InputError, match="give it as --b0-threshold"):
        table_of(b_values=SCAN.b_values + 150, vectors=np.r_[np.eye(3)[:2], SCAN.vectors[2:]])


def test_vectors_of_the_length_of_q_do_not_scale_right_b_values_again(caplog, notes):
    assert_is_clean(table_of(vectors=SCAN.vectors * np.sqrt(SCAN.b_values / 3000)[:, None]))
    assert "length of q" in notes[-1] and not caplog.messages


@pytest.mark.parametrize("kind", ["six with a nod", "one plane"])
def test_directions_that_determine_too_little_are_refused(kind):
    turns = np.linspace(0, 1, 60)[:, None]
    if kind == "one plane":
        vectors = Rotation.from_euler("z", np.pi * turns).apply([1, 0, 0])
    else:
        six = unit(np.array([[1, 0, 1], [-1, 0, 1], [0, 1, 1], [0, 1, -1], [1, 1, 0], [-1, 1, 0]]))
        vectors = Rotation.from_euler("x", np.radians(9) * turns).apply(np.tile(six, (10, 1)))
    scan = load_scan(replace(SCAN, vectors=np.r_[SCAN.vectors[:2], vectors]).save())
    with pytest.raises(InputError, match=f"tell only as much as {5 if kind == 'one plane' else 6}"):
        examined(scan)


def test_twelve_even_directions_are_not_warned_of(caplog):
    table_of(synthetic(directions=12))
    # The scheme of many older clinical scanners.
    pairs = [
        np.roll(v, k) for v in ([2, 0, 1], [2, 1, 0], [2, 0, -1], [2, -1, 0]) for k in range(3)
    ]
    table_of(synthetic(directions=12), vectors=np.r_[np.zeros((2, 3)), unit(np.array(pairs))])
    assert not caplog.messages


@pytest.mark.parametrize(
    ("name", "degrees", "is_rival"),
    [
        ("dwi", 0.5, True),
        ("eddy_out", 2, True),
        ("dwi", 0, False),
        ("other", 2, True),
        ("other", 70, False),
    ],
)
def test_rotated_vectors_beside_the_ones_taken(name, degrees, is_rival):
    SCAN.save("other")
    turn = Rotation.from_euler("x", degrees, degrees=True).as_matrix()
    np.savetxt(f"{name}.eddy_rotated_bvecs", turn @ SCAN.bvecs, "%.6f")
    assert_is_clean(table := table_of())
    assert [rival.is_likelier for rival in table.rivals] == [name == "dwi"] * is_rival


def test_vectors_that_eddy_wrote_are_not_questioned_by_another_scans(caplog):
    SCAN.save("other")
    np.savetxt("dwi.eddy_rotated_bvecs", SCAN.bvecs, "%.6f")
    turn = Rotation.from_euler("x", 2, degrees=True).as_matrix()
    np.savetxt("other.eddy_rotated_bvecs", turn @ SCAN.bvecs, "%.6f")
    assert_is_clean(table_of())
    assert "differs" not in caplog.text
