"""The report's pictures, each with what to look for in it."""

import base64
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from matplotlib.figure import Figure

from narm_cli.estimators.confidence import Confidence
from narm_cli.model.fod import Peaks
from narm_cli.model.sampling import sample_of
from narm_cli.report import canvas, charts, contrast, damage, evidence, facts, glyphs, maps
from narm_cli.report.contents import ReportContents
from narm_cli.report.crossings import crossing_region
from narm_cli.report.planes import Plane, central_planes
from narm_cli.report.residuals import residuals


@dataclass(frozen=True)
class Section:
    """A picture as a base64 PNG, with what to look for in it."""

    title: str
    advice: str
    picture: str


def sections(contents: ReportContents, peaks: Peaks, anisotropy: np.ndarray) -> list[Section]:
    planes = central_planes(peaks.voxels, anisotropy**2)
    with canvas.style():
        return [
            *_scan_sections(contents, planes),
            *_fibre_sections(contents, planes, peaks, anisotropy),
            *_map_sections(contents, planes, peaks),
            *_input_sections(contents),
        ]


def _scan_sections(contents: ReportContents, planes: list[Plane]) -> Iterator[Section]:
    voxels, b0 = contents.fod.voxels, contents.b0
    if b0 is None and contents.scan is not None:
        b0 = voxels.scatter(contents.scan.b0())
    if b0 is not None:
        yield _section(
            "b=0 image and mask",
            "The red outline of the fitted voxels should follow the brain's surface. The "
            "subject's right is on the right, and slices follow the image's own axes.",
            evidence.b0_map(planes, b0),
        )
    sampled = residuals(contents, sample_of(len(voxels)))
    alignment = contents.alignment
    if alignment and alignment.displacements and alignment.verdict != "cannot tell":
        yield _section(
            "Displacement of each volume",
            "How far it lay as acquired, as the root mean square over the mask. Motion shows as "
            "steps or a drift, and eddy currents as a zigzag.",
            # The axis always reaches to what would harm, so that trifles look like trifles.
            evidence.volume_chart(
                "displacement (mm)", alignment.displacements, 4 * (alignment.limit or 0)
            ),
        )
    if sampled:
        sizes = np.sqrt(np.nanmean(sampled.values**2, axis=0))
        yield _section(
            "Residual of each volume",
            "What the FODs leave unexplained, after any correction. Noise alone leaves about 1.",
            evidence.volume_chart(
                "residual / σ", list(zip(sampled.volumes, sizes, strict=True)), 2
            ),
        )
    rows = np.unique(np.concatenate([plane.rows[plane.rows >= 0] for plane in planes]))
    if shown := residuals(contents, rows):
        sizes = np.full(len(voxels), np.nan)
        sizes[rows] = np.sqrt(np.mean(shown.values**2, axis=1))
        yield _section(
            "Residual",
            "What the FODs leave unexplained in the weighted volumes. It should be near 1 and show "
            "little anatomy. Bright rims point to motion or eddy currents, bright slices to "
            "dropouts, and bright white matter to a wrong gradient table or response.",
            maps.scalar_map(planes, sizes, "residual / σ", 0),
        )


def _fibre_sections(
    contents: ReportContents, planes: list[Plane], peaks: Peaks, anisotropy: np.ndarray
) -> Iterator[Section]:
    colours = contrast.direction_colours(peaks, anisotropy)
    yield _section(
        "Fibre directions",
        "Red is left–right, green front–back and blue up–down, in scanner space. In a brain the "
        "corpus callosum is red, the cingulum green and the corticospinal tract blue.",
        maps.colour_map(planes, colours),
    )
    region = crossing_region(contents.fod, peaks, anisotropy)
    rows = glyphs.shown_rows(region.window)
    fods = {"FODs": contents.fod.coefficients[rows]}
    if contents.unsmoothed is not None:
        fods = {"Before smoothing": contents.unsmoothed(rows), "After smoothing": fods["FODs"]}
    yield _section(
        "FODs where fibres cross",
        "The region of deep white matter with the most crossings in its plane. Lobes should "
        "continue from voxel to voxel and follow the bundles. A flipped gradient axis turns "
        "slanted lobes across them.",
        glyphs.region_figure(region, colours, fods),
    )


def _map_sections(contents: ReportContents, planes: list[Plane], peaks: Peaks) -> Iterator[Section]:
    yield _section(
        "Number of peaks",
        "Peaks above a quarter of their voxel's largest. Crossings should form patches within "
        "white matter. Speckle is noise, and is usual in grey matter and CSF.",
        maps.count_map(planes, peaks.counts),
    )
    if contents.dispersion is not None:
        yield _section(
            "Fibre dispersion",
            "The angle between a lobe's fibres and its axis, beyond that in the scan's tightest "
            "bundles. It should be low in the corpus callosum, and high where fibres fan out. "
            "Where fibres are faint it tends to the scan's usual value.",
            maps.scalar_map(
                planes, np.where(peaks.counts > 0, contents.dispersion, np.nan), "degrees", 0
            ),
        )
    if contents.confidence is not None:
        yield from _confidence_sections(contents.confidence, planes)
    if contents.fractions is not None:
        total = np.maximum(contents.fractions.sum(axis=1, keepdims=True), 1e-30)
        yield _section(
            "Tissues",
            "Blue is white matter, green grey matter and red CSF, as shares of the voxel.",
            maps.colour_map(planes, contents.fractions[:, ::-1] / total),
        )
    if contents.noise is not None:
        yield _section(
            "Noise",
            "The noise level σ in the scan's units. It should vary smoothly, and often rises "
            "towards the centre. Stripes or patches point to motion or artefacts.",
            maps.scalar_map(planes, _where_positive(contents.noise), "σ", 0),
        )
    if contents.neighbours is not None and not contents.method.models_noise:
        yield _section(
            "Effective number of neighbours",
            "How many voxels each estimate averages; 1 is no smoothing. It should be high within "
            "uniform tissue and fall where the fibres change.",
            maps.scalar_map(planes, _where_positive(contents.neighbours), "voxels", 1),
        )


def _confidence_sections(confidence: Confidence, planes: list[Plane]) -> Iterator[Section]:
    yield _section(
        "Cone of the largest peak",
        "The half-angle that holds the true direction with 95% probability. It should be narrowest "
        "in large, single bundles, and widen in crossings and towards grey matter.",
        maps.cone_map(planes, confidence.cone95[:, 0]),
    )
    for peak, name in enumerate(("largest", "second")):
        yield _section(
            f"Probability of the {name} peak",
            "That a true fibre lies within 20° of the peak. Voxels without such a peak are black. "
            "Likely peaks should form patches; lone, unlikely ones are noise.",
            maps.probability_map(planes, confidence.probability[:, peak]),
        )


def _input_sections(contents: ReportContents) -> Iterator[Section]:
    repairs = contents.repairs
    if repairs and (repairs.dropouts or repairs.gaps):
        yield _section(
            "Outliers by slice and volume",
            "Each mark is a slice of one volume that was predicted from the other volumes. A few "
            "do no harm. Where a row is mostly marked, that slice rests on few directions.",
            damage.slice_chart(repairs, contents.fod.voxels.shape, contents.scan),
        )
    if repairs and repairs.weights and contents.method.models_noise:
        excluded = contents.parameters.get("exclude_volumes")
        yield _section(
            "Weight of each volume",
            "A volume counts less if the other volumes predict it badly (coloured) or it is "
            "noisier, and more if it is quieter.",
            damage.weight_chart(repairs, excluded if isinstance(excluded, list) else []),
        )
    if repairs and repairs.gains:
        yield _section(
            "Gain",
            "What each volume was divided by. Steps should lie where runs were joined.",
            damage.gain_chart(repairs),
        )
    if contents.responses is not None:
        yield _section(
            "Response",
            "A fibre's signal should be lowest along it, and rise smoothly towards 90°."
            + facts.response_origin(contents.responses),
            charts.response_chart(contents.responses),
        )
    if contents.gradients is not None and contents.gradients.scores:
        yield _section(
            "Gradient table",
            "How well fibres continue along their own direction under each flip and swap of the "
            "table's axes. In a brain the table as given, in yellow, should come first.",
            charts.gradient_chart(contents.gradients),
        )


def _where_positive(values: np.ndarray) -> np.ndarray:
    """Skipped voxels hold zero, which is no measurement."""
    return np.where(values > 0, values, np.nan)


def _section(title: str, advice: str, figure: Figure) -> Section:
    return Section(title, advice, base64.b64encode(canvas.png(figure)).decode())
