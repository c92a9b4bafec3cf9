"""Phantoms with the anatomy of a real brain and a known truth.

A crop of the brain is fitted with `msmt_csd`, and short streamlines are traced in it. Their
segments, counted by voxel and by axis, are the true FOD. Any protocol can be simulated from that.
"""

from dataclasses import dataclass
from functools import cache, cached_property, partial
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import ndimage, sparse
from scipy.spatial import KDTree

from benchmarks.data.preprocessing import Pipeline
from benchmarks.peers.mrtrix import once
from benchmarks.support.workspace import WORK, mrtrix, real_scan
from narm_cli.evaluation import phantom
from narm_cli.io.images.reader import open_image
from narm_cli.model.fod import Peaks
from narm_cli.model.gradients import GradientTable
from narm_cli.model.scan import Scan
from narm_cli.model.voxels import Voxels
from narm_cli.sphere import grids, harmonics
from narm_cli.sphere.peaks import find_peaks

Protocol = dict[int, int]
"""The number of directions at each b-value."""

TUNING_BRAIN, HELD_OUT_BRAIN = "philips-brain32, corrected", "sag20-ap, corrected"
S0 = 1000.0
"""White matter's b=0 signal, to which every SNR refers."""

_SHAPE = np.array([36, 44, 24])
_SIDE = 2.0
# From the centre of the brain, in mm: one side's centrum semiovale, with ventricle and cortex.
_OFFSET = np.array([22, 0, 16])
TRUTH_AXES = grids.spiral(1000)
_STREAMLINES = 150_000
_BLUR = 40
_TRUTH_LMAX = 20


@dataclass(frozen=True, eq=False)
class Anatomy:
    """`fibres` (voxels, axes) is the share of each voxel that runs along each axis."""

    voxels: Voxels
    fibres: sparse.csr_array
    csf: np.ndarray

    @cached_property
    def wm(self) -> np.ndarray:
        return self.fibres.sum(axis=1)

    @property
    def gm(self) -> np.ndarray:
        return np.maximum(1 - self.wm - self.csf, 0)

    @property
    def is_white(self) -> np.ndarray:
        return self.wm >= 0.5

    @property
    def is_grey(self) -> np.ndarray:
        return (self.wm < 0.02) & (self.gm > 0.8)

    def fods(self, lmax: int) -> np.ndarray:
        return self.fibres @ harmonics.basis(TRUTH_AXES, lmax)

    def blurred_fods(self) -> np.ndarray:
        """The true FODs, blurred by exp(40(cos² − 1))."""
        cosines, weights = np.polynomial.legendre.leggauss(200)
        kernel = weights * np.exp(_BLUR * (cosines**2 - 1))
        spectrum = kernel @ np.polynomial.legendre.legvander(cosines, _TRUTH_LMAX) / kernel.sum()
        return self.fods(_TRUTH_LMAX) * spectrum[harmonics.orders(_TRUTH_LMAX)]

    @cached_property
    def peaks(self) -> Peaks:
        return Peaks(*find_peaks(self.blurred_fods(), 8), self.voxels)

    def signal(self, table: GradientTable) -> np.ndarray:
        """The clean image (X, Y, Z, volumes)."""
        b = table.b_values
        grey = 1.3 * (0.8 * np.exp(-b * 1e-3) + 0.2 * np.exp(-b * 2.5e-4))
        fluid = 2.5 * np.exp(-b * 3e-3)
        signal = self.fibre_signal(table) + np.outer(self.gm, grey) + np.outer(self.csf, fluid)
        return self.voxels.scatter((S0 * signal).astype(np.float32))

    def fibre_signal(self, table: GradientTable) -> np.ndarray:
        """A stick and a zeppelin along each axis (voxels, volumes), over `S0`."""
        b, squares = table.b_values, (TRUTH_AXES @ table.directions.T) ** 2
        fibre = 0.6 * np.exp(-b * 2e-3 * squares) + 0.4 * np.exp(-b * (6e-4 + 1e-3 * squares))
        return self.fibres @ fibre

    def holding(self, finer: "Anatomy", rows: np.ndarray) -> "Anatomy":
        """The fibres of `finer` voxels, with the tissue of the `rows` that they lie in."""
        return finer


@cache
def anatomy(brain: str, shift: tuple[float, ...] = (0, 0, 0)) -> Anatomy:
    """The phantom, or its fibres as voxels that lie further by `shift` (in voxels) hold them."""
    folder = traced(brain)
    grid = nib.load(folder / "grid.nii")
    voxels = Voxels(np.ones(grid.shape, bool), grid.affine)
    path = folder / f"counts{(np.round(shift, 2) + 0.0).tolist()}.npz"
    once(path, lambda: sparse.save_npz(path, _count(folder, voxels, shift)))
    counts = sparse.csr_array(sparse.load_npz(path))
    # A voxel is full of fibre once it has as many segments as the median one that is crossed.
    totals = counts.sum(axis=1)
    full = np.median(totals[totals > 0])
    fluid = open_image(folder / "grid-csf.nii").read(voxels)[:, 0]
    csf = np.clip((np.sqrt(4 * np.pi) * fluid - 0.25) / 0.75, 0, 1)
    shares = sparse.diags_array((1 - csf) / np.maximum(totals, full)) @ counts
    return Anatomy(voxels, sparse.csr_array(shares), csf)


def traced(brain: str) -> Path:
    """The folder with the phantom's grid.nii and the true streamlines, tracks.tck."""
    folder = WORK / f"anatomy-{brain}"
    folder.mkdir(parents=True, exist_ok=True)
    once(folder / "traced", lambda: _trace(real_scan(brain), folder))
    return folder


def _trace(scan: Path, folder: Path) -> None:
    run = partial(mrtrix, folder=folder)
    gradients = ("-fslgrad", scan / "dwi.bvec", scan / "dwi.bval")
    run("mrconvert", scan / "dwi.nii.gz", "dwi.mif", *gradients)
    run("dwi2mask", "dwi.mif", "brain.nii")
    brain = nib.load(folder / "brain.nii")
    centre = nib.affines.apply_affine(brain.affine, ndimage.center_of_mass(brain.get_fdata()))
    corner = np.round(centre + _OFFSET - _SIDE * (_SHAPE - 1) / 2)
    affine = nib.affines.from_matvec(_SIDE * np.eye(3), corner)
    nib.save(nib.Nifti1Image(np.ones(_SHAPE, np.uint8), affine), folder / "grid.nii")

    run("mrtransform", "grid.nii", "-template", "brain.nii", "-interp", "nearest", "box.nii")
    run("maskfilter", "box.nii", "dilate", "wide.nii")
    run("mrcalc", "wide.nii", "brain.nii", "-mult", "crop.nii")
    run("dwidenoise", "dwi.mif", "denoised.mif", "-mask", "brain.nii")
    responses = ("wm.txt", "gm.txt", "csf.txt")
    run("dwi2response", "dhollander", "denoised.mif", *responses, "-mask", "brain.nii")
    tissues = ("wm.txt", "fod.nii", "csf.txt", "csf.nii")
    run("dwi2fod", "msmt_csd", "denoised.mif", *tissues, "-mask", "crop.nii")
    run("mrtransform", "csf.nii", "-template", "grid.nii", "-interp", "linear", "grid-csf.nii")
    tracking = ("-algorithm", "sd_stream", "-step", 0.6, "-angle", 12)
    lengths = ("-minlength", 10, "-maxlength", 30, "-select", _STREAMLINES)
    run(
        "tckgen", "fod.nii", "tracks.tck", "-seed_image", "crop.nii", *tracking, *lengths, threads=0
    )


def _count(folder: Path, voxels: Voxels, shift: tuple[float, ...]) -> sparse.csr_array:
    """How many segments lie in each voxel, nearest to each axis."""
    middles, axes = _segments(folder)
    places = nib.affines.apply_affine(np.linalg.inv(voxels.affine), middles) - shift
    places = np.rint(places).astype(int)
    inside = ((places >= 0) & (places < voxels.shape)).all(axis=1)
    rows = voxels.scatter(np.arange(len(voxels)))[tuple(places[inside].T)]
    return sparse.csr_array(
        (np.ones(len(rows)), (rows, axes[inside])), (len(voxels), len(TRUTH_AXES))
    )


@cache
def _segments(folder: Path) -> tuple[np.ndarray, np.ndarray]:
    lines = nib.streamlines.load(folder / "tracks.tck").streamlines
    steps = np.concatenate([np.diff(line, axis=0) for line in lines])
    middles = np.concatenate([line[:-1] for line in lines]) + steps / 2
    return middles, nearest_axes(steps)


def nearest_axes(vectors: np.ndarray) -> np.ndarray:
    """The number in `TRUTH_AXES` of each vector's axis."""
    units = vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
    return KDTree(np.vstack([TRUTH_AXES, -TRUTH_AXES])).query(units)[1] % len(TRUTH_AXES)


def at_finer_voxels(brain: str, rows: np.ndarray, shifts: np.ndarray) -> Anatomy:
    """The truth for voxels that lie `shifts` from the phantom's `rows`, at its own resolution."""
    distinct, which = np.unique(shifts, axis=0, return_inverse=True)
    phantoms = [anatomy(brain, tuple(shift)) for shift in distinct]
    fibres = sparse.csr_array(sparse.vstack([each.fibres for each in phantoms]))
    line = Voxels(np.ones((len(rows), 1, 1), bool), np.eye(4))
    return Anatomy(line, fibres[which * len(phantoms[0].csf) + rows], phantoms[0].csf[rows])


def simulate(
    truth: Anatomy, protocol: Protocol, acquire: Pipeline, crop: tuple[slice, ...]
) -> tuple[Scan, np.ndarray, np.ndarray]:
    """The scan, and for each of its rows the phantom's row that it lies in, and where in that."""
    shells = {
        float(b): np.roll(grids.spread_axes(count), turn, axis=1)
        for turn, (b, count) in enumerate(protocol.items())
    }
    table = phantom.protocol(shells)
    # One b=0 volume for every fifteen others, as in clinical protocols.
    table = table.select(np.arange(len(table)) >= phantom.B0_VOLUMES - sum(protocol.values()) // 15)
    image = acquire(truth.signal(table)[crop]).astype(np.float32)
    parents = truth.voxels.scatter(np.arange(len(truth.voxels)))[crop]
    zoom = np.array(image.shape[:3]) // parents.shape
    voxels = Voxels(np.ones(image.shape[:3], bool), truth.voxels.affine / [*zoom, 1])
    parents = parents[tuple((voxels.coordinates // zoom).T)]
    return (
        Scan(voxels.take(image), voxels, table),
        parents,
        (voxels.coordinates % zoom + 0.5) / zoom - 0.5,
    )
