"""Have a release write the files that all later ones are tested against.

Run it from the repository's root, with the release unpacked in another folder:

    PYTHONPATH=<that folder> python -P tests/release/write.py <its version>

What is committed stands for users' files and programs, so never write it again with later code.
"""

import json
import shutil
import sqlite3
import sys
import tempfile
import warnings
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import robust_tracker as rt

ROOT = Path(__file__).resolve().parents[2]
if Path(rt.__file__).resolve().is_relative_to(ROOT):
    sys.exit(f"This is the working copy, not a release.\n\n{__doc__}")
sys.path.insert(0, str(ROOT))

from tests.paper_trading.fake_alpaca import serving_alpaca  # noqa: E402
from tests.release import brokers, interface, results, stored, trading  # noqa: E402
from tests.release.records import HERE, plain  # noqa: E402

RELEASE = sys.argv[1]
STORED = HERE / RELEASE
ASSETS = list("ABCDEFGHIJ")


def write_json(name, entries):
    """One line for each entry."""
    lines = [
        f"{json.dumps(key)}:{json.dumps(plain(value), separators=(',', ':'))}"
        for key, value in entries.items()
    ]
    (STORED / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


def simulated(dates):
    market = rt.load_sample("simulated")
    table = market.prices.iloc[:, : len(ASSETS)].set_axis(ASSETS, axis=1).assign(Index=market.index)
    return table.iloc[: len(dates)].set_axis(dates).rename_axis("Date").round(2)


def write_strategies(folder):
    for name, strategy in stored.STRATEGIES.items():
        strategy.save(STORED / f"{name}.toml")
    source = folder / f"{stored.OWN_STRATEGY}.toml"
    source.write_text(
        'class = "own_code.py:Blended"\nwindow = 30\nrebalance = 12\nshare = 0.5\n'
        'nominal = {class = "own_code.py:FallsCountMore", factor = 3.0}\n'
    )
    shutil.copy(HERE / "own_code.py", folder)
    rt.load_strategy(source).save(source)
    shutil.copy(source, STORED)
    for name in (*stored.STRATEGIES, stored.OWN_STRATEGY):
        yield name, stored.strategy_record(stored.copy_to(folder, f"{name}.toml", RELEASE))


def write_backtests():
    daily = simulated(pd.bdate_range("2000-01-03", periods=243))
    daily.loc[daily.index[100:103], "C"] = np.nan
    weekly = rt.Market(daily[ASSETS[:6]], daily["Index"]).resample("weekly")
    execution = rt.Execution(**results.COSTS, band=0.01, whole_shares=True)
    portfolios = (
        results.robust().backtest(results.ragged()),
        results.few(nominal="factor").backtest(weekly, execution),
    )
    for name, pf in zip(stored.BACKTESTS, portfolios, strict=True):
        pf.save(STORED / f"{name}.pickle")
        yield name, stored.backtest_record(rt.TrackerPortfolio.load(STORED / f"{name}.pickle"))


def write_later_backtests():
    for name, (run, record) in brokers.BACKTESTS.items():
        run().save(STORED / f"{name}.pickle")
        yield name, record(rt.TrackerPortfolio.load(STORED / f"{name}.pickle"))


def store(account, folder):
    """Keep an account, and return a copy of what was kept."""
    # The one edit: the folder of origin, as in an account that was moved with its prices.
    with closing(sqlite3.connect(account.path, isolation_level=None)) as db:
        db.execute("UPDATE settings SET value = '\"moved\"' WHERE key = 'home'")
        db.execute("VACUUM INTO ?", (str(STORED / account.path.name),))
    return rt.PaperAccount(stored.copy_to(folder, account.path.name, RELEASE))


def write_lived_account(folder):
    account = store(trading.live(folder), folder)
    yield trading.LIVED, trading.lived_record(account)
    account.portfolio().save(STORED / "portfolio_lived.pickle")
    yield f"{trading.LIVED} continued", stored.continue_account(account)


def write_accounts(folder):
    for name, (strategy, execution) in stored.ACCOUNTS.items():
        path, opened = folder / f"{name}.db", stored.date_of(stored.OPENED)
        account = rt.PaperAccount.init(
            path, strategy, folder / "prices.csv", index="Index", execution=execution, as_of=opened
        )
        for bar in stored.STEPPED:
            account.step(stored.date_of(bar))
        account = store(account, folder)
        yield name, stored.account_record(account)
        yield f"{name} continued", stored.continue_account(account)


def write_real_accounts(folder):
    account = store(brokers.live_manually(folder), folder)
    yield brokers.MANUAL, brokers.real_record(account)
    yield f"{brokers.MANUAL} continued", brokers.continue_manually(account)
    with pytest.MonkeyPatch.context() as patch, serving_alpaca(patch) as service:
        account = store(brokers.live_at_alpaca(folder, service.broker), folder)
        brokers.save_broker(service.broker, STORED / "broker.json")
        brokers.restore_broker(service.broker, STORED / "broker.json")
        yield brokers.ALPACA, brokers.real_record(account)
        yield f"{brokers.ALPACA} continued", brokers.continue_at_alpaca(account, service.broker)


def write_sweep():
    table = stored.run_sweep(STORED / "sweep.jsonl")
    with pd.option_context("mode.string_storage", "python"):  # So it opens without pyarrow.
        rt.read_sweep(STORED / "sweep.jsonl").to_pickle(STORED / "sweep.pickle")
    yield "sweep", stored.sweep_record(table)


def main():
    warnings.simplefilter("error")
    if STORED.exists():
        sys.exit(f"{STORED.name} is already recorded.")
    STORED.mkdir()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        written = write_strategies(folder), write_backtests(), write_accounts(folder), write_sweep()
        written += write_lived_account(folder), write_later_backtests(), write_real_accounts(folder)
        write_json("stored", {key: record for group in written for key, record in group})
        calls = results.RESULTS | trading.RESULTS | brokers.RESULTS
        write_json("results", {key: run() for key, run in calls.items()})
        write_json("names", interface.names(folder))
        write_json("flags", interface.flags())
        write_json("keys", {key: interface.json_keys(key, folder) for key in interface.COMMANDS})


if __name__ == "__main__":
    main()
