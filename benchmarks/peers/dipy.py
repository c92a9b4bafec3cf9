"""DIPY's CSD, on the denoised scan and with MRtrix3's responses, and its RUMBA-SD."""

import warnings
from collections.abc import Callable
from functools import partial

import numpy as np

from benchmarks.data.cases import Case
from benchmarks.judges.estimate import Estimate
from benchmarks.peers import mrtrix as peers
from benchmarks.peers.mrtrix import Peer
from narm_cli.evaluation.paper_phantom import FIBRE_EIGENVALUES, ISOTROPIC_DIFFUSIVITY
from narm_cli.io.images.writer import save_image
from narm_cli.model.fod import Fod
from narm_cli.model.response import Responses
from narm_cli.sphere import grids, harmonics

_CSD_LMAX = 8
_RUMBA_LMAX = 12


def csd_peers(case: Case) -> list[Peer]:
    return [
        Peer("DIPY CSD", f"{source} response, b={b:.0f}", partial(_csd, source=source, shell=shell))
        for source in peers.response_sources(case)
        for shell, b in enumerate(case.image.gradients.shells[1:], start=1)
    ]


def rumba_peer() -> Peer:
    """For the paper's phantom only. It models Rician noise, so it gets the scan as it is.

    It keeps its default sphere of 362 axes, whose spacing is part of its angular error.
    """
    return Peer("RUMBA-SD TV", "true response", _rumba)


def _csd(case: Case, source: str, shell: int) -> Estimate:
    response = peers.shell_response(case, source, shell)

    def compute() -> np.ndarray:
        from dipy.core.gradients import gradient_table
        from dipy.core.sphere import Sphere
        from dipy.reconst.csdeconv import AxSymShResponse, ConstrainedSphericalDeconvModel

        table = case.image.gradients
        volumes = np.isin(table.shell_of, [0, shell])
        zonal = np.pad(response.coefficients[0], (0, _CSD_LMAX))[: _CSD_LMAX // 2 + 1]
        model = ConstrainedSphericalDeconvModel(
            gradient_table(table.b_values[volumes], bvecs=table.directions[volumes]),
            AxSymShResponse(1.0, zonal),
            sh_order_max=_CSD_LMAX,
        )
        signal = peers.read(case, peers.denoised(case))[:, volumes]
        values = model.fit(signal, mask=case.judged).odf(Sphere(xyz=grids.fod_grid().copy()))
        return np.linalg.lstsq(harmonics.basis(grids.fod_grid(), _CSD_LMAX), values.T)[0].T

    return Estimate(_cached(case, f"dipy-csd-{source}-shell{shell}", compute), Responses(response))


def _rumba(case: Case) -> Estimate:
    def compute() -> np.ndarray:
        from dipy.core.gradients import gradient_table
        from dipy.reconst.rumba import RumbaSDModel

        table, voxels = case.scan.gradients, case.scan.voxels
        along, across = FIBRE_EIGENVALUES
        model = RumbaSDModel(
            gradient_table(table.b_values, bvecs=table.directions),
            wm_response=np.array([along, across, across]),
            gm_response=ISOTROPIC_DIFFUSIVITY,
            csf_response=None,
            voxelwise=False,
            use_tv=True,
        )
        masses = voxels.take(model.fit(voxels.scatter(case.scan.signal)).odf())
        return masses @ harmonics.basis(model.sphere.vertices, _RUMBA_LMAX)

    return Estimate(_cached(case, "dipy-rumba", compute))


def _cached(case: Case, task: str, compute: Callable[[], np.ndarray]) -> Fod:
    path = case.folder / f"{task}.nii"

    def make() -> None:
        case.folder.mkdir(parents=True, exist_ok=True)
        with warnings.catch_warnings():
            # DIPY remarks on its own legacy basis, and on having fewer volumes than coefficients.
            warnings.simplefilter("ignore")
            save_image(path, compute(), case.scan.voxels)

    peers.once(case.folder / task, make)
    return Fod(peers.read(case, path), case.scan.voxels)
