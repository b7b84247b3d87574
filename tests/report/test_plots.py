from itertools import pairwise

import numpy as np
import pytest

from jaxmr import DataError, report
from tests.helpers import cohort, fit


@pytest.mark.parametrize("shape", [(3, 1), (1000, 100)])
@pytest.mark.parametrize("plot", [report.forest, report.volcano, report.heatmap, report.qq])
def test_a_plot_is_legible_at_any_size(results_of, plot, shape):
    ax = plot(results_of(*shape))
    ax.figure.canvas.draw()
    box, page = ax.get_tightbbox(), ax.figure.bbox
    assert page.padded(2).contains(*box.min)
    assert page.padded(2).contains(*box.max)
    assert ax.bbox.width > 0.3 * page.width
    assert not any(a.overlaps(b) for a, b in pairwise(label.get_window_extent() for label in ax.get_yticklabels()))


def test_the_plots_show_the_numbers(results_of):
    results = results_of(60, 10)
    best = results.loc[results.neglog10p.idxmax()]
    assert [[best.ci_low, 0], [best.ci_high, 0]] in [
        s.tolist() for c in report.forest(results).collections for s in c.get_segments()
    ]
    assert report.heatmap(results).images[0].get_array()[0, 0] == best.estimate / best.se
    assert tuple(report.qq(results).lines[-1].get_xydata()[0]) == pytest.approx((np.log10(600), best.neglog10p))
    assert report.volcano(results).texts[0].xy == (best.estimate, best.neglog10p)
    labels = [label.get_text() for label in report.heatmap(results).get_yticklabels()]
    assert len(set(labels)) == len(labels)


def test_the_plots_of_one_pair(results_of):
    result = fit(cohort(), instruments=["G1", "G2", "G3"])
    ax = report.profile(result)
    for end in result.confidence_set("profile").intervals[0]:
        assert np.interp(end, *ax.lines[0].get_data()) == pytest.approx(-1.92, abs=0.01)
    areas = [abs(bar.get_width()) * bar.get_height() for bar in report.distribution(result).patches]
    assert areas[-2] / sum(areas[:-2]) == pytest.approx(result.n_below / result.n_exact)
    np.testing.assert_allclose(
        report.scatter(result).lines[0].get_xdata().astype(float), result.per_instrument()["beta.exposure"]
    )


def test_another_table_is_refused(results_of):
    for table, words in [
        (cohort(), "not the result of a scan"),
        (results_of(3, 1).assign(status="collinear"), "nothing to plot"),
        (results_of(3, 1).assign(method=["mle", "limit", "mle"]), "one method"),
    ]:
        with pytest.raises(DataError, match=words):
            report.volcano(table)
