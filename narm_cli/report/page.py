"""The report: one HTML page that holds its own pictures and runs no script."""

import base64
from collections.abc import Iterator
from dataclasses import dataclass

import jinja2
import numpy as np
from matplotlib.figure import Figure

from narm_cli.estimators.peaks import find_peaks
from narm_cli.model.fod import Peaks
from narm_cli.report import canvas, charts, contrast, glyphs, maps, methods
from narm_cli.report.crossings import crossing_region
from narm_cli.report.findings import findings
from narm_cli.report.planes import Plane, central_planes
from narm_cli.report.subject import Subject


@dataclass(frozen=True)
class _Section:
    """A picture as a base64 PNG, with what to look for in it."""

    title: str
    advice: str
    picture: str


def render(subject: Subject) -> str:
    """The page of `subject`. It shows what is known, and says which checks it could not make."""
    peaks, anisotropy = find_peaks(subject.fod), contrast.anisotropy(subject.fod, subject.scan)
    planes = central_planes(peaks.voxels, anisotropy**2)
    with canvas.style():
        sections = [
            *_fibre_sections(subject, planes, peaks, anisotropy),
            *_map_sections(subject, planes, peaks),
            *_input_sections(subject),
        ]
    paragraph = methods.paragraph(subject)
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("narm_cli.report", ""),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    page = environment.get_template("page.html.jinja").render(
        subject=subject,
        findings=findings(subject, peaks, anisotropy),
        sections=sections,
        paragraph=paragraph,
        references=methods.references(paragraph or ""),
        facts=methods.image_facts(subject) | methods.versions(subject),
    )
    # A file name that is not UTF-8 reaches us with surrogates, which no page can hold.
    return page.encode(errors="backslashreplace").decode()


def _fibre_sections(
    subject: Subject, planes: list[Plane], peaks: Peaks, anisotropy: np.ndarray
) -> Iterator[_Section]:
    colours = contrast.direction_colours(peaks, anisotropy)
    yield _section(
        "Fibre directions",
        "Red is left–right, green front–back and blue up–down, in scanner space. In a brain the "
        "corpus callosum is red, the cingulum green and the corticospinal tract blue. The "
        "subject's right is on the right. Slices follow the image's own axes.",
        maps.colour_map(planes, colours),
    )
    region = crossing_region(peaks, anisotropy)
    rows = glyphs.shown_rows(region.window)
    fods = {"FODs": subject.fod.coefficients[rows]}
    if subject.unsmoothed is not None:
        fods = {"Before smoothing": subject.unsmoothed(rows), "After smoothing": fods["FODs"]}
    yield _section(
        "FODs where fibres cross",
        "The region with the most crossings in its plane. Lobes should continue from voxel to "
        "voxel and follow the bundles. A flipped gradient axis turns slanted lobes across them.",
        glyphs.region_figure(region, colours, fods),
    )


def _map_sections(subject: Subject, planes: list[Plane], peaks: Peaks) -> Iterator[_Section]:
    yield _section(
        "Number of peaks",
        "Peaks above a quarter of their voxel's largest. Crossings should form patches within "
        "white matter. Speckle is noise, and is usual in grey matter and CSF.",
        maps.count_map(planes, peaks.counts),
    )
    if subject.fractions is not None:
        total = np.maximum(subject.fractions.sum(axis=1, keepdims=True), 1e-30)
        yield _section(
            "Tissues",
            "Blue is white matter, green grey matter and red CSF, as shares of the voxel.",
            maps.colour_map(planes, subject.fractions[:, ::-1] / total),
        )
    if subject.noise is not None:
        yield _section(
            "Noise",
            "The noise level σ in the scan's units. It should vary smoothly, and often rises "
            "towards the centre. Stripes or patches point to motion or artefacts.",
            maps.scalar_map(planes, _where_positive(subject.noise), "σ", 0),
        )
    if subject.neighbours is not None:
        yield _section(
            "Effective number of neighbours",
            "How many voxels each estimate pools; 1 is no smoothing. It should be high within "
            "uniform tissue and fall where the fibres change.",
            maps.scalar_map(planes, _where_positive(subject.neighbours), "voxels", 1),
        )


def _input_sections(subject: Subject) -> Iterator[_Section]:
    if subject.responses is not None:
        yield _section(
            "Response",
            "A fibre's signal should be lowest along it, and rise smoothly towards 90°."
            + methods.response_origin(subject.responses),
            charts.response_chart(subject.responses),
        )
    if subject.gradients is not None and subject.gradients.scores:
        yield _section(
            "Gradient table",
            "How well fibres continue along their own direction under each flip and swap of the "
            "table's axes. In a brain the table as given, in yellow, should come first.",
            charts.gradient_chart(subject.gradients),
        )


def _where_positive(values: np.ndarray) -> np.ndarray:
    """Skipped voxels hold zero, which is no measurement."""
    return np.where(values > 0, values, np.nan)


def _section(title: str, advice: str, figure: Figure) -> _Section:
    return _Section(title, advice, base64.b64encode(canvas.png(figure)).decode())
