"""The currencies that a market's prices are quoted in, and their conversion to the account's."""

import re
import warnings
from collections.abc import Collection, Hashable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from robust_tracker import checks
from robust_tracker.arrays import Flags, Floats
from robust_tracker.data.fx import STALE_DAYS, Rates, rates_on, seems_upside_down
from robust_tracker.data.periods import label_text
from robust_tracker.data.quality import Finding
from robust_tracker.errors import DataError, DataWarning, ParameterError

# As `fx`, for a caller that converts by itself: even pence stay as they are.
AS_QUOTED: Any = object()
MIXED = "mixed currencies"
CONVERT = (
    'Name the account\'s currency, as in `currency="EUR"` / `--currency EUR`, and give any '
    "exchange rates that do not come from Yahoo as `fx` / `--fx`."
)
# Pence, South African cents and agorot, by the currency of which each is a hundredth.
MAIN_UNITS = {"GBp": "GBP", "GBX": "GBP", "ZAc": "ZAR", "ILA": "ILS"}
_ALIASES = {"GBX": "GBp", "ZAC": "ZAc", "RMB": "CNY", "CNH": "CNY"}


def currency_code(text: object) -> str | None:
    """A currency's three letters, in capitals except for a hundredth such as GBp; else None."""
    if not (isinstance(text, str) and re.fullmatch("[A-Za-z]{3}", text := text.strip())):
        return None
    return _ALIASES.get(code := text if text in MAIN_UNITS else text.upper(), code)


def check_currency(name: str, text: object) -> str:
    """Return the code of a currency that the user gave."""
    if (code := currency_code(text)) is None:
        raise ParameterError(
            f"{name} must be a code such as 'EUR', or 'GBp' for pence; got {text!r}."
        )
    return code


def main_unit(code: str) -> str:
    return MAIN_UNITS.get(code, code)


def mixture(codes: Mapping[Any, str | None]) -> str:
    """An example of each currency, as in "SAP.DE in EUR, BP.L in GBP"; empty unless they differ."""
    examples: dict[str | None, Hashable] = {}
    for name, code in codes.items():
        examples.setdefault(code, name)
    named = [f"{name} in {code}" for code, name in examples.items() if code]
    return ", ".join(named) if len(named) > 1 else ""


class Quotation(NamedTuple):
    """The account's currency, and that of each asset and the index where it is known.

    `rates` has, on the rows of the prices, the units of each currency for one of the account's.
    It is None if the prices are not converted. Saved markets hold this tuple.
    """

    currency: str | None
    codes: dict[Hashable, str]
    rates: pd.DataFrame | None = None

    def codes_of(self, names: Iterable[Hashable]) -> list[Any]:
        return [self.codes.get(name, self.currency) for name in names]

    def is_foreign(self, names: Collection[Hashable]) -> Flags:
        """Whether buying each of these takes a conversion. Pence are no foreign currency."""
        if not self.codes:
            return np.zeros(len(names), bool)
        home = main_unit(self.currency or "")
        return np.array([main_unit(x or home) != home != "" for x in self.codes_of(names)], bool)

    def rates_of(self, names: Iterable[Hashable], labels: pd.Index) -> Floats:
        """The local price of one unit of the account's currency, shape (labels, names)."""
        codes = self.codes_of(names)
        if self.rates is None:
            return np.ones((len(labels), len(codes)))
        return self.rates.loc[labels].reindex(columns=codes).to_numpy()

    def converted(self, table: pd.DataFrame) -> pd.DataFrame:
        """A date × asset table of local amounts, in the account's currency."""
        return table if self.rates is None else table / self.rates_of(table.columns, table.index)

    def mixture(self, assets: Iterable[Hashable], *index: Hashable) -> str:
        """A sentence if the prices, the account and any index differ in currency, unconverted."""
        if self.rates is not None or not self.codes:
            return ""
        codes = {name: self.codes.get(name) for name in assets} | {"the account": self.currency}
        units = {main_unit(code) for code in codes.values() if code}
        # An index is in points, so its unit does not matter.
        codes |= {
            x: self.codes.get(x) for x in index if main_unit(self.codes.get(x, "")) not in units
        }
        if not (examples := mixture(codes)):
            return ""
        return (
            f"The prices are in mixed currencies ({examples}) and are not converted, so amounts "
            f"and returns leave out exchange rates. {CONVERT}"
        )

    def check(self, prices: pd.DataFrame, levels: pd.Series) -> Iterator[Finding]:
        """Refuse local prices that have no rate, and say what is converted."""
        names, labels, home = [*prices.columns, levels.name], prices.index, str(self.currency)
        if self.rates is None:
            return
        codes, rates = np.array(self.codes_of(names)), self.rates_of(names, labels)
        lacking = np.isnan(rates) & np.column_stack([prices.notna(), levels.notna()])
        for code in (others := sorted(set(codes.tolist()) - {home})):
            unit, is_own = main_unit(code), codes == code
            if len(dates := labels[lacking[:, is_own].any(axis=1)]):
                raise DataError(
                    f"There is no exchange rate of {unit} for {len(dates)} of the dates from "
                    f"{label_text(dates[0])} to {label_text(dates[-1])}, and "
                    f"{names[is_own.argmax()] or 'the index'} is quoted in that currency. Give "
                    f"the units of {unit} for one {home} on each date or at most {STALE_DAYS} "
                    "days before, or leave out those dates."
                )
            local, index = prices.loc[:, is_own[:-1]], levels / rates[:, -1]
            pair = (unit, main_unit(home))
            if seems_upside_down(local, index, self.rates[unit] / self.rates[pair[1]], pair):
                detail = (
                    f"The exchange rate of {unit} may be upside down, to judge by its level or "
                    f"its moves. Check that the rate gives the units of {unit} for one {home}."
                )
                warnings.warn(detail, DataWarning, stacklevel=3)
                yield Finding("inverted rate", None, None, detail)
        if others:
            detail = f"Prices in {', '.join(others)} were converted to {home}, without hedging."
            if unnamed := [str(x or "the index") for x in names if x not in self.codes]:
                more = ", …" if len(unnamed) > 3 else ""
                detail += (
                    f" No currency is stated for {', '.join(unnamed[:3])}{more}, so {home} is "
                    "assumed."
                )
            yield Finding("converted", None, None, detail)


def quotation(
    prices: pd.DataFrame, index: Hashable, currency: Any, currencies: Any, fx: Rates | None
) -> Quotation:
    """Check the arguments of `Market`. Without `fx`, only pence and the like can be converted."""
    if not (currency is None or (isinstance(currency, str) and currency)):
        raise ParameterError(f"currency must be text such as 'USD'; got {currency!r}.")
    if fx is not None and fx is not AS_QUOTED and currency is None:
        raise ParameterError(f"Exchange rates need a currency to convert to. {CONVERT}")
    codes = {} if currencies is None else clean_currencies(currencies, [*prices.columns, index])
    if not codes and (fx is None or fx is AS_QUOTED or callable(fx)):
        return Quotation(currency, codes)
    if not codes:
        raise DataError(
            "There are exchange rates, but no asset's currency is known. Give them as in "
            "`currencies={'NESN.SW': 'CHF'}` / `--currencies NESN.SW=CHF`."
        )
    if currency is None:
        shared = {codes.get(name) for name in prices.columns}
        return Quotation(shared.pop() if len(shared) == 1 else None, codes)
    home = check_currency("currency", currency)
    foreign = sorted(set(map(main_unit, codes.values())) - {main_unit(home)})
    if fx is AS_QUOTED or (fx is None and foreign):
        return Quotation(home, codes)
    rates = rates_on(fx, main_unit(home), foreign, prices)
    for code in {home, *codes.values()} & MAIN_UNITS.keys():
        rates[code] = 100 * rates[MAIN_UNITS[code]]
    return Quotation(home, codes, rates / rates[home].iloc[0])


def clean_currencies(given: Any, names: list[Hashable]) -> dict[Hashable, str]:
    """The currency of each of `names` that has one. The last name is the index's."""
    if not hasattr(given, "items") or getattr(given, "ndim", 1) != 1:
        raise ParameterError(
            "currencies must map assets to currencies, as in {'NESN.SW': 'CHF'}; got "
            f"{type(given).__name__}."
        )
    codes = {
        k: check_currency(f"The currency of {k!r}", x) for k, x in given.items() if pd.notna(x)
    }
    others = codes.pop(checks.OTHERS, None)
    unnamed, unknown = [x for x in names[:-1] if x not in codes], codes.keys() - set(names)
    if unnamed and unknown and others is None:
        raise DataError(
            f"currencies names {min(unknown, key=str)!r}, which is not an asset, and leaves out "
            f"{unnamed[0]!r}. Use the names of the price columns, or give the currency of all "
            'other assets under the key "*".'
        )
    codes |= dict.fromkeys(unnamed if others else (), str(others))
    return {name: codes[name] for name in names if name in codes}
