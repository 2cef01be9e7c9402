import copy

import pandas as pd

import robust_tracker as rt
from robust_tracker.analysis.fingerprint import fingerprint

DATES = pd.date_range("2020-01-03", periods=3, freq="W-FRI")
PRICES = pd.DataFrame({"A": [1.0, 2, 3], "B": [4.0, 5, 6]}, DATES)
MARKET = rt.Market(PRICES, PRICES.sum(axis=1))


def test_the_fingerprint_is_that_of_the_first_release():
    assert fingerprint(MARKET) == "f3c0d4ab4f213340"


def test_index_weights_and_sectors_count():
    def with_tables(**tables):
        market = copy.copy(MARKET)
        vars(market).update(tables)
        return fingerprint(market)

    digests = [
        with_tables(),
        *(with_tables(index_weights=PRICES * 0 + [x, 1 - x]) for x in (0.4, 0.5)),
        *(with_tables(sectors=pd.Series({"A": "Energy", "B": x})) for x in ("Energy", "Banks")),
    ]
    assert len(set(digests)) == 5


def test_dividends_and_currencies_count():
    rates = pd.DataFrame({"CHF": 1.0}, DATES)
    extras = [{"dividends": PRICES * share} for share in (0.01, 0.02)]
    extras += [{"currency": "EUR", "currencies": {name: "CHF"}, "fx": rates} for name in "AB"]
    assert len({fingerprint(rt.Market(PRICES, MARKET.index, **x)) for x in ({}, *extras)}) == 5
