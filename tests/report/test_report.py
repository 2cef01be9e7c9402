import csv
import html
import io
import json
import re
import tomllib

import numpy as np
import pandas as pd
import pytest

import robust_tracker as rt
from robust_tracker.analysis.fingerprint import fingerprint
from robust_tracker.cli.results import show_comparison
from robust_tracker.data.market import with_findings
from robust_tracker.data.quality import Finding
from robust_tracker.report.plots import CHARTS
from robust_tracker.report.summary import TABLES
from robust_tracker.strategy.files import from_settings
from tests.analysis.markets import HOSTILE, Only, cut_short, named_market
from tests.markets import untidy_market


def test_the_pages_settings_repeat_the_run(hostile):
    blocks = re.findall(r'<pre class="strategy">(.*?)</pre>', hostile.to_html(), re.DOTALL)
    strategies = [from_settings(tomllib.loads(html.unescape(block))) for block in blocks]
    execution = rt.Execution(**json.loads(hostile.to_json())["execution"])
    named = dict(zip(hostile.strategies, strategies, strict=True))
    pd.testing.assert_frame_equal(
        rt.compare(hostile.market, named, execution).stats(), hostile.stats()
    )


def test_a_class_that_cannot_be_saved_is_described():
    class Local(rt.EqualWeight):
        pass

    result = rt.compare(named_market(list("ABC"), 50), Local(10))
    assert "Local cannot be saved, because" in result.to_html()
    assert "window=10" in json.loads(result.to_json())["strategies"]["Local"]["repr"]


def test_fingerprint_follows_the_data():
    market = named_market(list("ABC"), 20)
    changed = market.prices.copy()
    assert fingerprint(rt.Market(changed, market.index)) == fingerprint(market)
    changed.iloc[5, 1] += 0.01
    assert fingerprint(rt.Market(changed, market.index)) != fingerprint(market)


def test_notebook_display_escapes_names(hostile):
    display = hostile._repr_html_()
    assert hostile.evidence().verdict in html.unescape(display)
    assert "95% interval" in display
    assert not re.search("<(u|i|script)>", display)


@pytest.mark.parametrize("table", TABLES)
def test_no_csv_cell_is_a_formula(hostile, table):
    cells = {cell for row in csv.reader(io.StringIO(hostile.to_csv(table=table))) for cell in row}
    assert "'=twin()" in cells
    assert not [cell for cell in cells if cell.startswith("=")]
    assert table != "weights" or {"'=1+1", HOSTILE[0]} < cells


def test_exports_hold_the_tables_numbers(hostile, tmp_path):
    hostile.to_csv(tmp_path / "stats.csv")
    hostile.to_json(tmp_path / "all.json")
    np.testing.assert_allclose(pd.read_csv(tmp_path / "stats.csv", index_col=0), hostile.stats())
    record = json.loads((tmp_path / "all.json").read_text())
    pd.testing.assert_frame_equal(pd.DataFrame(record["stats"]), hostile.stats())
    years = pd.DataFrame(record["breakdowns"]["year"]).set_index(["year", "strategy"])
    pd.testing.assert_frame_equal(years, hostile.breakdown("year"))
    rows = pd.read_csv(io.StringIO(hostile.to_csv(table="evidence")), index_col="against")
    interval = rows.loc["equal weight", ["interval_low", "interval_high"]].to_list()
    assert interval == pytest.approx(hostile.evidence(against="equal weight").interval)


def test_an_unwritable_path_is_a_clear_error(hostile, tmp_path):
    with pytest.raises(rt.ParameterError, match="Cannot write"):
        hostile.to_html(tmp_path / "missing" / "report.html")


@pytest.mark.parametrize(
    ("periods", "words"),
    [(0, "nothing to compare"), (1, "Over 1 period, "), (2, "it takes 26 periods")],
)
def test_a_young_account_gets_plain_sentences(hostile, periods, words, capsys):
    result = cut_short(hostile, periods)
    assert result.stats().index.equals(hostile.stats().index)
    assert (result.stats().loc["Periods"] == periods).all()
    show_comparison(result, as_json=False)
    page = result.to_html().partition("</main>")[0]
    for text in (capsys.readouterr().out, page, result._repr_html_(), result.to_json()):
        assert words in text
        assert not re.search(r"\bnan\b", text, re.IGNORECASE)
    for chart in ["overview", *CHARTS]:
        figure = result.plot(chart)
        assert figure.data or figure.layout.annotations[0].text.endswith(".")
    assert all("," in result.to_csv(table=table) for table in TABLES)


def section(page, name):
    """The text of one of the report's sections."""
    markup = re.search(rf'<section id="{name}".*?</section>', page, re.DOTALL)[0]
    return html.unescape(re.sub(r"<script.*?</script>|<.*?>", " ", markup))


def test_the_report_opens_with_the_named_strategys_figures(hostile):
    page, stats = hostile.to_html(name="equal weight"), hostile.stats()["equal weight"]
    assert re.findall('<section id="(.*?)"', page) == [
        *("verdict", "summary", "tracking", "positions", "sources", "years", "stress"),
        *("evidence", "data", "statistics", "settings"),
    ]
    error, _, turnover, difference = re.findall("<dd><strong>(.*?)<", page)
    assert error == f"{stats['Annual Tracking Error [%]']:.2f}%"
    assert turnover == f"{stats['Annual Turnover [%]']:.0f}%"
    assert difference == f"{stats['Annual Tracking Difference [%]']:+.2f}%"
    assert difference in section(page, "sources")
    assert hostile.evidence().verdict in section(page, "verdict")
    assert hostile.evidence("equal weight").verdict in section(page, "evidence")
    with pytest.raises(rt.ParameterError, match="equal weight"):
        hostile.to_html(name="nobody")


def test_a_flattered_return_is_explained_where_it_stands(capsys):
    market = named_market(list("ABC"), 50)
    named = {"a": rt.EqualWeight(10), "b": Only(10)}
    assert "flatter" not in rt.compare(market, named).to_html().partition("</main>")[0]
    result = rt.compare(with_findings(market, [Finding("survivors", None, None, "All.")]), named)
    page = result.to_html()
    for name in ("summary", "tracking", "years", "statistics"):
        assert "the assets are those that survived" in section(page, name)
    show_comparison(result, as_json=False)
    assert re.search("Total Costs.*\nThe data flatters", capsys.readouterr().out)


def test_findings_on_held_assets_come_first(capsys):
    market = named_market(list("ABCD"), 50)
    prices = market.prices.copy()
    prices.iloc[20:26, 0] = prices.iloc[20, 0]  # stale, which is less serious than a jump
    prices.iloc[30:, 3] *= 100
    result = rt.compare(rt.Market(prices, market.index), {"a": Only(10), "b": Only(10, 1)})
    show_comparison(result, as_json=False)
    stale, rest = capsys.readouterr().out.split("\nAbout the data\n")[1].splitlines()
    assert stale.startswith("- A price stays unchanged for 5 bars or more: A on")
    assert rest.startswith("- Not shown: 1 finding about assets that no strategy held.")
    for text in (section(result.to_html(), "data"), result._repr_html_()):
        assert text.index("assets held, a price stays") < text.index("A price jumps about 100")


def test_ruin_is_the_first_thing_said():
    named = {"wild": Only(5, 0, 40.0), "calm": rt.EqualWeight(5)}
    with pytest.warns(rt.RuinWarning):
        page = rt.compare(named_market(list("ABCD"), 40), named).to_html()
    summary = section(page, "summary").strip()
    assert summary.startswith("wild lost all its value at 1993-02-12")
    assert "expects" not in summary
    assert "Which tracked better?" in page


def test_a_notebooks_display_does_not_wait_for_the_forecast(hostile, monkeypatch):
    monkeypatch.setattr(rt.TrackerPortfolio, "forecast", property(lambda _: pytest.fail("slow")))
    assert "Annual Tracking Error" in hostile._repr_html_()


def test_notes_name_their_stock_and_keep_to_the_runs_dates():
    market, strategy = untidy_market(), rt.EqualWeight(20)
    prices = market.prices.copy()
    prices.iloc[30:34, 5], prices.iloc[45:54, 6] = np.nan, prices.iloc[45, 6]
    market = rt.Market(prices, market.index)
    whole = rt.compare(market, strategy).to_html()
    late = rt.compare(market, strategy, trade_from=prices.index[70]).to_html()
    assert "start later than the index&#39;s: A0" in whole
    assert "start later than" not in late
    assert "stays unchanged for 5 bars or more: A6" in late  # It lasts into the first window.
    assert re.search(r"closed as delisted\. This happened at [\d-]+, to A1\.", late)


def test_a_portfolios_plot_has_short_ticks_and_a_colour_for_each_line():
    figure = rt.EqualWeight(20).backtest(untidy_market()).plot()
    colours = [trace.line.color for trace in figure.data if trace.showlegend]
    assert len(set(colours) - {None}) == len(colours) == 4
    assert figure.layout.yaxis3.tickformat == ".1~%"
