"""Random accounts, written in random dialects, give their own holdings or a refusal."""

import csv
import io
import random
import warnings

import pytest

import robust_tracker as rt

HEADERS = {
    "symbol": ["Symbol", "Ticker", "Code", "Kürzel"],
    "name": ["Description", "Name", "Bezeichnung"],
    "shares": ["Quantity", "Shares", "Units held", "Stück"],
    "price": ["Price", "Last Price $", "Kurs"],
    "value": ["Market Value", "Value (£)", "Kurswert"],
    "cost": ["Cost Basis", "Price Paid $", "Einstandskurs"],
    "acquired": ["Date Acquired", "Open Date", "Kaufdatum"],
    "date": ["Report Date", "Date", "As of"],
    "remark": ["MarketCap", "Comment"],
}
SYMBOLS = ["AAA", "BBB", "BRK.B", "NA", "X", "7203", "LOW", "TTE"]
LOT_STYLES = ["none", "dated", "with a cost", "below as dates", "below with dates"]


def random_lines(rng, held, style, day, unit):
    """The lines of one date's stocks, and their value."""
    lines, total = [], 0.0
    for symbol, count in held.items():
        price = rng.randrange(500, 90_000) / 100
        line = {"symbol": symbol, "name": f"{symbol} Works, Inc", "price": price * unit}
        line |= {"date": day, "remark": rng.choice(["Large", 'a "core" one,\nto keep', ""])}
        cuts = sorted(rng.sample(range(1, count), rng.randrange(3) * (style != "none")))
        lots = [b - a for a, b in zip([0, *cuts], [*cuts, count], strict=True)]
        if style == "none" or style.startswith("below"):
            lines.append(line | {"shares": count, "value": count * price})
        for number, lot in enumerate(lots if style != "none" else [], start=1):
            bought = f"2021-0{number}-15"
            own = {"shares": lot, "value": lot * price, "cost": 10.5 + number, "acquired": bought}
            lines.append(line | own | ({"symbol": bought} if style == "below as dates" else {}))
        total += count * price
    return lines, total


def random_file(rng):
    """The text of a file, and the shares, cash and prices that it holds."""
    style, unit = rng.choice(LOT_STYLES), rng.choice([1, 1, 100])
    days = ["2024-01-31", "2024-02-29", "2024-03-28"][: rng.choice([1, 1, 2, 3])]
    symbols, has_totals, blocks = rng.sample(SYMBOLS, rng.randint(1, 6)), rng.random() < 0.6, []
    for day in days:
        kept = [symbol for symbol in symbols if symbol == symbols[0] or rng.random() < 0.9]
        held = {symbol: rng.randrange(5, 4000) for symbol in kept}
        lines, total = random_lines(rng, held, style, day, unit)
        prices = {line["symbol"]: line["price"] / unit for line in lines if line["symbol"] in held}
        cash = rng.randrange(-50_000, 900_000) / 100
        lines.append({"symbol": rng.choice(["Cash", "CASH"]), "value": cash, "date": day})
        label = rng.choice(["Total", "Account Total", "Summe", ""])
        blocks.append(lines + [{"symbol": label, "value": total + cash, "date": day}] * has_totals)
    roles = [
        "symbol",
        "shares",
        "price",
        "value",
        *rng.sample(["name", "remark"], rng.randrange(3)),
    ]
    roles += ["date"] * (len(days) > 1) + ["cost"] * (style == "with a cost")
    roles += ["acquired"] * (style in ("dated", "below with dates"))
    rng.shuffle(roles)
    separator, is_german = rng.choice([(",", False), ("\t", False), (";", True), (",", True)])
    spelling = rng.choice(["{:.2f}", "{:,.2f}"])

    def cell(value):
        if not isinstance(value, float):
            return value
        text = spelling.format(value)
        return text.translate(str.maketrans(",.", ".,")) if is_german else text

    text = io.StringIO()
    quoting = rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
    writer = csv.writer(text, delimiter=separator, quoting=quoting)
    writer.writerows([["Positions of an account"], []] * rng.randrange(2))
    writer.writerow([rng.choice(HEADERS[role]) for role in roles])
    for lines in rng.sample(blocks, len(blocks)):
        writer.writerows([cell(line.get(role, "")) for role in roles] for line in lines)
    writer.writerows([[], ["Prices are delayed, and no advice."]] * rng.randrange(2))
    return text.getvalue(), held, cash, prices


def test_an_account_is_read_rightly_or_refused(write):
    count, refused = 80, 0
    for seed in range(count):
        text, held, cash, prices = random_file(random.Random(seed))
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", ".*read as positions on")
                holdings = rt.read_holdings(write(text))
        except rt.DataError:
            refused += 1
            continue
        assert (dict(holdings.shares), holdings.cash, dict(holdings.others)) == (held, cash, {}), (
            text
        )
        assert dict(holdings.prices) == pytest.approx(prices), text
    assert refused < count / 5
