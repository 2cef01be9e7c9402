"""The rules of wash sales and holding periods, one share at a time and without any shortcut."""

from types import SimpleNamespace

import pandas as pd

MONTH = pd.Timedelta(days=30)


def term_of(share, date):
    anniversary = share.since + pd.DateOffset(years=1)
    if share.since.is_month_end:
        anniversary += pd.offsets.MonthEnd(0)
    return "long" if date > anniversary else "short"


def share_by_share(trades, method="fifo", group_of=lambda symbol: symbol):
    """Return the shares sold and the shares held. The trades must be in whole shares."""
    held, sold, purchases, rows = [], [], {}, list(trades.itertuples())
    for number, trade in enumerate(rows):
        date = trade.date
        if trade.shares < 0:
            purchases.pop((trade.symbol, date), None)
        for _ in range(max(trade.shares, 0)):
            held.append(
                SimpleNamespace(
                    symbol=trade.symbol,
                    purchase=purchases.setdefault((trade.symbol, date), number),
                    bought=date,
                    since=date,
                    paid=trade.price,
                    cost=trade.price,
                    used=False,
                )
            )
        own = [share for share in held if share.symbol == trade.symbol]
        if method == "least-tax":
            rates = {"short": 0.408, "long": 0.238}
            own.sort(key=lambda x: (rates[term_of(x, date)] * (trade.price - x.cost), -x.cost))
        elif method == "hifo":
            own.sort(key=lambda x: -x.cost)
        elif method == "lifo":
            own.reverse()
        for share in own[: max(-trade.shares, 0)]:
            held[:] = [other for other in held if other is not share]
            share.date, share.term = date, term_of(share, date)
            share.gain, share.disallowed = trade.price - share.cost, 0.0
            sold.append(share)
        later = [x for x in rows[number + 1 :] if group_of(x.symbol) == group_of(trade.symbol)]
        if trade.shares < 0 and later and later[0].date == date and later[0].shares < 0:
            continue  # The day's sales go on.
        for loss in sorted(sold, key=lambda share: (share.date, share.purchase)):
            is_open = loss.gain < -1e-9 and group_of(loss.symbol) == group_of(trade.symbol)
            for new in sorted(held, key=lambda x: x.purchase) if is_open else []:
                is_same = group_of(new.symbol) == group_of(loss.symbol)
                is_other = new.purchase != loss.purchase and not new.used
                if is_same and is_other and abs(new.bought - loss.date) <= MONTH:
                    loss.gain, loss.disallowed = 0.0, -loss.gain
                    new.cost, new.used = new.cost + loss.disallowed, True
                    new.since -= loss.date - loss.since
                    break
    return sold, held
