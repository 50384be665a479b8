import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest

from zoquasar.systems._records import read_records
from zoquasar.systems._score import score_records

matplotlib.use("Agg")


@pytest.fixture
def score():
    measured = [np.array([[9.0, 5], [1, 5], [3, 5]]), np.array([[9, 5], [np.nan, 5]])]
    simulated = [np.array([[0.0, 0], [1.5, 5], [2.5, 5]]), np.array([[0.0, 0], [7, 8]])]
    records = read_records([np.zeros(3), np.zeros(2)], measured, burn_in=1)
    yield score_records(records, simulated, burn_in=1)
    plt.close("all")


def test_figures_by_hand(score):
    np.testing.assert_allclose(score.rmse, [0.5, np.sqrt(3)])
    np.testing.assert_allclose(score.percent, [50, np.nan])
    assert str(score).splitlines() == [
        "Free-run simulation (2 records, 5 samples, the first 1 of each left out, "
        "1 missing values left out):",
        "  output 0: RMSE 0.5, fit 50%",
        "  output 1: RMSE 1.73",
    ]


def test_the_plot_has_a_panel_for_each_output_and_record(score):
    figure = score.plot()
    assert len(figure.axes) == 4
    measured, simulated = figure.axes[3].lines
    assert (list(measured.get_ydata()), list(simulated.get_ydata())) == ([5, 5], [0, 8])
    assert "free run" in simulated.get_label()
    assert list(score.plot(1).axes[0].lines[1].get_ydata()) == [0, 7]


@pytest.mark.parametrize("records", [2, [], [0.5], "all"])
def test_the_plot_refuses_records_that_do_not_exist(score, records):
    with pytest.raises(ValueError, match=r"`records`.*0 to 1"):
        score.plot(records)
