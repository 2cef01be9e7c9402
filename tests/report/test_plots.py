import html

import numpy as np
import pytest

import robust_tracker as rt
from tests.analysis.markets import HOSTILE, named_market, scripted

MINE, TWIN = "<u>mine</u>", "=twin()"


def lines(figure):
    return {html.unescape(trace.name): trace.y for trace in figure.data}


def test_growth_ends_at_the_portfolios_value(hostile):
    growth, active = lines(hostile.plot("growth")), lines(hostile.plot("active_return"))
    levels = hostile.market.index.iloc[30:]
    np.testing.assert_allclose(growth["index"], levels / levels.iloc[0])
    for name, portfolio in hostile.portfolios.items():
        assert growth[name][0] == 1
        np.testing.assert_allclose(growth[name][1:], portfolio.value().iloc[1:] / 1e6)
        np.testing.assert_allclose(1 + active[name], growth[name] / growth["index"])


def test_overview_holds_both(hostile):
    axes = [trace.yaxis for trace in hostile.plot().data]
    assert (axes.count("y"), axes.count("y2")) == (5, 4)


def test_rolling_tracking_error(hostile):
    last = hostile.active_returns[MINE].to_numpy()[-27:]
    expected = np.std(last, ddof=1) * np.sqrt(52)
    assert lines(hostile.plot("tracking_error"))[MINE][-1] == pytest.approx(expected)


def test_loss_difference_runs_and_is_shaded():
    result = scripted([0.1, -0.2, 0.3], a=[0.01, 0.02, 0.0], b=[0.02, 0.0, 0.03])
    figure = result.plot("loss_difference")
    assert figure.data[0].y == pytest.approx([0, -3e-4, 1e-4, -8e-4])
    assert [(band.x0, band.x1) for band in figure.layout.shapes] == [("2019-12-20", "2019-12-27")]
    assert result.plot("loss_difference", "b").data[0].y[-1] == pytest.approx(8e-4)


def test_turnover_and_costs_end_at_the_tables_totals(hostile):
    portfolio, yearly = hostile.portfolios[TWIN], hostile.stats().loc["Annual Turnover [%]", TWIN]
    assert lines(hostile.plot("costs"))[TWIN][-1] == pytest.approx(portfolio.orders.fees.sum())
    assert lines(hostile.plot("turnover"))[TWIN][-1] == pytest.approx(yearly / 100 * 109 / 52)


def test_weights_are_the_named_strategys(hostile):
    cells = hostile.plot("weights", TWIN).data[0]
    assets = [html.unescape(label) for label in cells.y]
    assert sorted(assets) == sorted(HOSTILE)
    assert not any(mark in "".join(cells.y) for mark in "<>$")
    np.testing.assert_allclose(cells.z.T, hostile.portfolios[TWIN].held_weights[assets])


def test_emphasis_needs_a_worst_case(hostile):
    np.testing.assert_allclose(
        hostile.plot("emphasis").data[0].y, hostile.portfolios[MINE].emphasis
    )
    empty = hostile.plot("emphasis", TWIN)
    assert not empty.data
    assert "No worst case" in empty.layout.annotations[0].text


def test_500_assets_over_30_years_are_thinned_and_say_so():
    market = named_market([f"T{number}" for number in range(500)], 30 * 52)
    named = {
        "monthly": rt.EqualWeight(4, rebalance="monthly"),
        "rare": rt.EqualWeight(4, rebalance=520),
    }
    result = rt.compare(market, named)
    cells = result.plot("weights").data[0]
    assert cells.z.shape[0] == 25
    assert cells.z.shape[1] <= 400
    assert cells.x[-1] == f"{market.prices.index[-1]:%Y-%m-%d}"
    page = result.to_html()
    assert "These 25 of the 500 assets ever held" in page
    assert len(page) < 8e6


def test_lines_differ_by_more_than_colour(hostile):
    traces = hostile.plot("active_return", TWIN).data
    assert len({trace.marker.symbol for trace in traces}) == 4
    # The chosen strategy lies on top, and the widest line below all.
    assert html.unescape(traces[-1].name) == TWIN
    assert traces[0].line.width > 2 * max(trace.line.width for trace in traces[1:])


def test_forecast_is_the_portfolios(hostile):
    drawn, forecast = lines(hostile.plot("forecast")), hostile.portfolios[MINE].forecast
    np.testing.assert_allclose(drawn["forecast"], forecast["expected"])
    np.testing.assert_allclose(drawn["upper bound"], forecast["upper"])
    first_quarter = hostile.active_returns[MINE].iloc[:13]
    assert drawn["realised"][0] == pytest.approx(np.sqrt(52 * np.mean(first_quarter**2)))


def test_holdings_and_sectors_say_that_the_index_is_estimated(hostile):
    own, index = hostile.plot("holdings", TWIN).data
    last = hostile.portfolios[TWIN].held_weights.iloc[-1]
    np.testing.assert_allclose(own.x, last[[html.unescape(label) for label in own.y]])
    assert index.name == "index (est.)"
    for trace in hostile.plot("sectors", TWIN).data:
        assert "(no sector)" in trace.y
        assert sum(trace.x) == pytest.approx(1)


def test_selection_is_the_same_by_asset_and_by_sector(hostile):
    by_asset, by_sector = (hostile.plot(x).data[0].x for x in ("attribution", "sector_attribution"))
    np.testing.assert_allclose(by_asset, by_sector)  # Each sector has one asset.


def test_a_market_without_sectors_says_so():
    figure = scripted([0.1, -0.2], a=[0.01, 0.02], b=[0.02, 0.0]).plot("sectors")
    assert figure.layout.annotations[0].text == "The market has no sectors."
