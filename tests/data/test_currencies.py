"""Markets in several currencies: conversion, rates, and what files say of currencies."""

import pickle
import zipfile

import numpy as np
import pandas as pd
import pytest

import robust_tracker as rt
from robust_tracker.data.exchanges import yahoo_suffix
from robust_tracker.data.spelling import yahoo_spellings

DAYS = pd.bdate_range("2025-01-06", periods=4, name="Date")
LOCAL = pd.DataFrame({"A": [10.0, 11, 12, 13], "B": [800.0, 900, None, 750], "C": 3200.0}, DAYS)
INDEX = pd.Series([110.0, 120, 120, 150], DAYS, name="I")
CODES = {"B": "GBp", "C": "JPY", "I": "USD"}
# The third day has no rates, and the last row lies after the market.
FX = pd.DataFrame(
    {"GBP": [0.8, 0.9, 0.75, 0.5], "JPY": [160, 128, 200, 100], "USD": [1.1, 1.2, 1.5, 1]},
    pd.to_datetime(["2025-01-03", "2025-01-07", "2025-01-09", "2025-01-10"]),
)
EUROS = pd.DataFrame({"A": LOCAL["A"], "B": [10, 10, None, 10], "C": [20.0, 25, 25, 16]})


def market_of(fx=FX, prices=LOCAL, **settings):
    return rt.Market(prices, INDEX, **{"currency": "EUR", "currencies": CODES} | settings, fx=fx)


def test_prices_dividends_and_the_index_are_converted_at_the_last_known_rate():
    market = market_of(dividends=pd.DataFrame({"B": [45], "C": [64]}, DAYS[1:2]))
    pd.testing.assert_frame_equal(market.prices, EUROS, check_freq=False)
    np.testing.assert_allclose(market.index, 100)
    np.testing.assert_allclose(market.dividends.iloc[1], [0, 0.5, 0.5])
    assert market.currencies.to_dict() == {"A": "EUR", "B": "GBp", "C": "JPY"}
    assert "No currency is stated for A, so EUR is assumed." in " ".join(market.quality_summary())
    part = pickle.loads(pickle.dumps(market.select(["C"], start=DAYS[2])))
    assert (part.currencies.tolist(), part.fx["JPY"].tolist()) == (["JPY"], [128, 200])


@pytest.mark.parametrize(
    "fx",
    [
        FX.rename(columns="EUR{}=X".format),
        1 / FX.rename(columns="{}/EUR".format),
        FX.assign(EUR=1.0).div(FX["USD"], axis=0),
        FX[::-1].rename(columns=str.lower),
    ],
    ids=["pairs", "inverse pairs", "for one dollar", "descending"],
)
def test_rates_may_name_their_direction(fx):
    pd.testing.assert_frame_equal(market_of(fx).prices, EUROS, check_freq=False)


def test_pence_need_no_rates():
    market = rt.Market(LOCAL[["A", "B"]], INDEX, currency="GBP", currencies={"B": "GBX"})
    assert market.prices.iloc[0].tolist() == [10, 8]


@pytest.mark.parametrize(
    ("settings", "said"),
    [
        ({"fx": FX.drop(columns="JPY")}, "of JPY for 4 of the dates from 2025-01-06 to 2025-01-09"),
        ({"fx": FX[1:]}, "of GBP for 1 of the dates from 2025-01-06 to 2025-01-06"),
        ({"fx": FX[:1].shift(-5, "D")}, "of GBP for 1 of the dates from 2025-01-09"),
        ({"fx": FX.assign(USD=np.nan)}, "and I is quoted in that currency"),
        ({"fx": 1 / FX}, "JPY is about 0.007031, which is upside down"),
        ({"fx": -FX}, "In the exchange rates"),
        ({"fx": FX.reset_index(drop=True)}, "not in the exchange rates"),
        ({"fx": "rates.csv"}, "fx must be a DataFrame"),
        ({"currency": None}, "need a currency"),
        ({"currencies": None}, "no asset's currency is known"),
        ({"currencies": {"b": "GBP"}}, "'b', which is not an asset"),
        ({"currencies": {"B": "pounds"}}, "must be a code"),
        ({"currencies": ["GBP"]}, "must map assets"),
    ],
)
def test_refusals(settings, said):
    with pytest.raises(rt.TrackerError, match=said):
        market_of(**settings)


@pytest.mark.parametrize(("home", "code", "rate"), [("EUR", "GBp", 1.2), ("GBP", "USD", 0.8)])
def test_a_pound_that_is_too_cheap_is_named(home, code, rate):
    with pytest.warns(rt.DataWarning, match="may be upside down"):
        market_of(pd.DataFrame({code: rate}, DAYS), currency=home, currencies={"B": code})


def test_a_currency_needs_no_rate_before_its_first_price():
    late = LOCAL.assign(C=[None, 3200.0, 3200, 3200])
    market = market_of(FX.assign(JPY=[None, 128, 200, 100]), late)
    assert market.prices["C"].tolist()[1:] == [25, 25, 16]


@pytest.fixture
def europe(data_dir):
    folder = data_dir / "europe"
    fx, index = (
        pd.read_csv(folder / x, index_col=0, parse_dates=True) for x in ("fx.csv", "index.csv")
    )
    codes = pd.read_csv(folder / "assets.csv", index_col=0)["currency"]
    return rt.read_prices(folder / "prices.parquet"), index["level"], codes, fx


@pytest.mark.slow
def test_the_european_set_equals_prices_converted_by_hand(europe, data_dir):
    prices, index, codes, fx = europe
    daily = fx.assign(EUR=1.0).resample("D").last().ffill()
    by_hand = pd.DataFrame({x: prices[x] / daily[codes[x]].loc[prices.index] for x in prices})
    files = [
        data_dir / "europe" / x for x in ("prices.parquet", "index.csv", "assets.csv", "fx.csv")
    ]
    read = rt.read_market(*files[:2], currency="EUR", currencies=files[2], fx=files[3])
    strategy = rt.RobustTracker(104, rebalance=26, constraints=rt.Constraints(long_only=True))
    ours, theirs = (
        strategy.backtest(market.resample("weekly"), rt.Execution(fees=0.001, whole_shares=True))
        for market in (read, rt.Market(by_hand, index))
    )
    pd.testing.assert_series_equal(ours.value(), theirs.value(), rtol=1e-12, check_names=False)


@pytest.mark.parametrize("code", ["GBP", "CHF"])
def test_a_rate_near_one_is_found_upside_down_by_its_moves(europe, code):
    prices, index, codes, fx = europe
    with pytest.warns(rt.DataWarning, match=f"{code} may be upside down") as caught:
        rt.Market(
            prices, index, currency="EUR", currencies=codes, fx=fx.assign(**{code: 1 / fx[code]})
        )
    assert len(caught) == 1


ECB = """Date,USD,JPY,CYP,GBP,CHF,
2025-01-09,1.5,200,N/A,0.75,0.94,
2025-01-07,1.2,128,N/A,0.9,0.94,
2025-01-03,1.1,160,N/A,0.8,0.93,
"""


@pytest.mark.parametrize(("home", "per_euro"), [("EUR", 1), ("USD", [1.1, 1.2, 1.2, 1.5])])
def test_the_ecbs_history_is_read_as_published(tmp_path, home, per_euro):
    with zipfile.ZipFile(tmp_path / "eurofxref-hist.zip", "w") as archive:
        archive.writestr("eurofxref-hist.csv", ECB)
    LOCAL.join(INDEX).to_csv(tmp_path / "prices.csv")
    given = {"currencies": CODES | {"*": "EUR"}, "fx": tmp_path / "eurofxref-hist.zip"}
    market = rt.read_market(tmp_path / "prices.csv", "I", currency=home, **given)
    np.testing.assert_allclose(market.prices, EUROS.mul(per_euro, axis=0))


FILES = {
    "column": "Date,Ticker,Currency,Close\n{0},A,eur,10\n{0},B,GBX,800\n{0},I,,1\n{1},I,,1",
    "signs": "Date,A,B,I\n{0},10 €,800p,1\n{1},€11,900p,1",
    "signs, long": "Date,Ticker,Close\n{0},A,EUR 10\n{0},B,800 GBp\n{0},I,1\n{1},I,1",
    "row of currencies": "Date,A,B,I\nCURRENCY,EUR,GBX,\n{0},10,800,1\n{1},11,900,1",
    "fields": "Date,A.Close,A.Currency,B.Close,B.Currency,I\n{0},1,EUR,8,GBp,1\n{1},1,EUR,9,GBp,1",
    "headers": "Ticker,A,B,I\nDate,Close (€),Close (pence),Close\n{0},10,800,1\n{1},11,900,1",
}


@pytest.mark.parametrize("layout", FILES)
def test_a_price_file_keeps_its_currencies(write, layout):
    market = rt.read_market(write(FILES[layout].format("2025-01-06", "2025-01-07")), "I")
    assert market.currencies.to_dict() == {"A": "EUR", "B": "GBp"}
    assert market.prices["B"].iloc[0] in (8, 800)
    assert "mixed currencies (A in EUR, B in GBp)" in market.quality_summary()[0]


def test_a_shared_sign_is_no_currency_by_itself(write):
    path = write("Date,A,USD,I\n2025-01-06,$10,$8,1\n2025-01-07,$11,$9,1")
    assert rt.read_market(path, "I").currencies is None
    with pytest.warns(rt.DataWarning, match=r"\$ was read as CAD"):
        assert rt.read_market(path, "I", currency="CAD").currencies.tolist() == ["CAD", "CAD"]
    market = rt.read_market(path, "I", currency="EUR", fx=FX)
    np.testing.assert_allclose(market.prices["A"], [10 / 1.1, 11 / 1.2])


def test_an_asset_that_changes_its_currency_is_named(write):
    rows = "2025-01-06,A,GBp,800\n2025-01-07,A,USD,10\n2025-01-06,I,,1\n2025-01-07,I,,1"
    with pytest.warns(rt.DataWarning, match="A has prices in GBp and in USD"):
        rt.read_market(write(f"Date,Ticker,Currency,Close\n{rows}"), "I")


def test_constituents_give_currencies_unless_the_column_is_the_funds_own(write, tmp_path):
    LOCAL.join(INDEX).to_csv(path := tmp_path / "local.csv")
    fund = "Ticker,Weight,Currency,{}\nA,50,USD,EUR\nB,30,USD,GBP\nC,20,USD,JPY"
    assert rt.read_market(path, "I", constituents=write(fund.format("Note"))).currencies is None
    listed = write(fund.format("Market Currency"))
    with pytest.warns(rt.DataWarning, match="look like pence"):
        market = rt.read_market(path, "I", constituents=listed, currency="EUR", fx=FX)
    assert market.prices["C"].tolist() == EUROS["C"].tolist()


@pytest.mark.parametrize(
    ("line", "symbol"),
    [
        ("MC|Nyse Euronext - Euronext Paris|France|EUR", "MC.PA"),
        ("AIR|Nyse Euronext - Euronext Paris|Netherlands|EUR", "AIR.PA"),
        ("NOVO B|Omx Nordic Exchange Copenhagen A/S||DKK", "NOVO-B.CO"),
        ("VOLV B|Nasdaq Omx Nordic|Sweden|SEK", "VOLV-B.ST"),
        ("NDA FI|Nasdaq Omx Helsinki Ltd.||EUR", "NDA-FI.HE"),
        ("BP.|London Stock Exchange||", "BP.L"),
        ("BT.A|||GBp", "BT-A.L"),
        ("700|XHKG|China|", "0700.HK"),
        ("5930|Korea Exchange (Stock Market)||", "005930.KS"),
        ("NESN|SE||", "NESN.SW"),
        ("ERIC B||SE|", "ERIC-B.ST"),
        ("SAP.DE|Xetra||", "SAP.DE"),
        ("ACN||Ireland|USD", "ACN"),
        ("BRK.B|New York Stock Exchange Inc.||", "BRK-B"),
    ],
)
def test_an_exchange_a_country_or_a_currency_gives_yahoos_suffix(line, symbol):
    name, *facts = line.split("|")
    assert yahoo_spellings(name, yahoo_suffix(*facts))[0] == symbol


FUND = """Ticker,Name,Asset Class,Weight (%),Location,Exchange,Currency,Market Currency
SAN,SANOFI,Equity,30,France,Nyse Euronext - Euronext Paris,USD,EUR
SAN,BANCO SANTANDER,Equity,30,Spain,Bolsa De Madrid,USD,EUR
BP.,BP PLC,Equity,39,United Kingdom,London Stock Exchange,USD,GBP
EUR,EUR CASH,Cash,1,European Union,-,USD,EUR
"""


def serve(yahoo, **listings):
    for symbol, (level, currency) in listings.items():
        closes = pd.Series(level, DAYS) if np.ndim(level) else pd.Series(float(level), DAYS)
        yahoo.add(symbol.replace("_X", "=X").replace("_", "."), closes, currency=currency)


def test_a_european_fund_is_downloaded_from_its_exchanges_and_converted(yahoo, write):
    serve(yahoo, SAN=(5, "USD"), SAN_PA=(90, "EUR"), SAN_MC=(6, "EUR"), BP_L=(400, "GBp"))
    serve(yahoo, FUND=(50, "USD"), EURGBP_X=([0.8, 0.8, 0.8, 1], "GBP"), USDEUR_X=(0.9, "EUR"))
    market = rt.download_market(
        index="FUND", start="2025", constituents=write(FUND), currency="EUR"
    )
    assert market.prices.iloc[-1].to_dict() == {"SAN.PA": 90, "SAN.MC": 6, "BP.L": 4}
    assert (market.prices["BP.L"].iloc[0], market.index.iloc[0]) == pytest.approx((5, 45))
    assert market.index_weights.iloc[-1].sum() == pytest.approx(1)
    with pytest.raises(rt.DataError, match="no exchange rate between CHF and EUR"):
        rt.download_market("SAN.PA", "FUND", start="2025", currency="CHF")


@pytest.mark.parametrize("tickers", [None, "MC"])
def test_a_listing_in_another_currency_than_the_files_is_refused(yahoo, write, tickers):
    serve(yahoo, MC=(70, "USD"), FUND=(50, "USD"))
    fund = write("Ticker,Weight,Market Currency\nMC,100,EUR")
    with pytest.raises(rt.DataError, match="MC in EUR, but Yahoo's MC is in USD"):
        rt.download_market(tickers, "FUND", start="2025", constituents=fund)


@pytest.mark.parametrize("seat", ["United States", "Austin, Texas"])
def test_an_american_company_with_a_seat_abroad_stays_american(yahoo, seat):
    names = [f"S{n}" for n in range(8)]
    serve(yahoo, **dict.fromkeys([*names, "FUND"], (50, "USD")))
    members = pd.DataFrame({"asset": names, "country": ["Ireland"] + [seat] * 7})
    assert (
        list(rt.download_market(index="FUND", start="2025", constituents=members).prices) == names
    )


def test_a_foreign_dividend_is_converted_at_its_ex_date(yahoo):
    serve(yahoo, FUND=(50, "GBP"), GBPUSD_X=([1.0, 1.1, 1.25, 1.5], "USD"))
    paid = {"dividends": {DAYS[2]: 0.1}, "dividend_currency": "USD"}
    yahoo.add("BP.L", pd.Series(400, DAYS), currency="GBp", **paid)
    market = rt.download_market("BP.L", "FUND", start="2025", dividends="cash", repair=False)
    assert market.dividends["BP.L"].tolist() == pytest.approx([0, 0, 0.08, 0])


def test_a_file_of_currencies_may_name_them_in_words(write):
    prices, named = write(LOCAL.join(INDEX).to_csv()), "Ticker,Currency\nA,Euro\nB,GBX\nC,{}"
    market = rt.read_market(prices, "I", currencies=write(named.format("Japanese Yen"), "c.csv"))
    assert market.currencies.tolist() == ["EUR", "GBp", "JPY"]
    with pytest.raises(rt.DataError, match="'yens' is not a currency"):
        rt.read_market(prices, "I", currencies=write(named.format("yens"), "c.csv"))
