"""Made-up trades in the layouts of brokers."""

# ruff: noqa: E501

import ast
import re
import shlex
import warnings

import pandas as pd
import pytest

import robust_tracker as rt
from robust_tracker.cli.groups import pairs
from robust_tracker.data.files.trades import read_purchases, read_sales

TRADES = [["2024-03-18", "AAA", 30, 20.5, 1], ["2024-03-20", "AAA", -12, 22, 0.5]]
# Each has those two trades. Beside the text stands the number of rows that are passed over.
HISTORIES = {
    "plain": ("date,symbol,shares,price,fee\n2024-03-18,AAA,30,20.5,1\n2024-03-20,AAA,-12,22,0.5", 0),
    "German": ("Datum;Typ;Symbol;Stück;Kurs;Gebühren\n18.03.2024;Kauf;AAA;30;20,50;1,00\n19.03.2024;Zinsen;;;;\n20.03.2024;Verkauf;AAA;12;22,00;0,50", 1),
    "Schwab": ('"Transactions for account ...111 as of 03/29/2024"\n"Date","Action","Symbol","Description","Quantity","Price","Fees & Comm","Amount"\n"03/28/2024","Short Term Cap Gain","AAA","ALPHA","","","","$3.00"\n"03/21/2024 as of 03/20/2024","Sell","AAA","ALPHA","12","$22.00","$0.50","$263.50"\n"03/19/2024","Buy to Open","AAA 06/21/2024 25.00 C","CALL ALPHA $25","1","$0.80","$0.65","-$80.65"\n"03/18/2024","Buy","AAA","ALPHA","30","$20.50","$1.00","-$616.00"\n"03/15/2024","Buy","SWVXX","PRIME MONEY FUND","500","$1.00","","-$500.00"\n"Transactions Total","","","","","","","-$930.15",', 3),
    "Fidelity": ('\n\nRun Date,Action,Symbol,Description,Type,Quantity,Price ($),Commission ($),Fees ($),Amount ($),Settlement Date\n03/22/2024,DIVIDEND RECEIVED BEST BUY (BBB) (Cash),BBB,BEST BUY,Cash,0.000,,,,4.10,\n03/20/2024,YOU SOLD ALPHA (AAA) (Margin),AAA,ALPHA,Margin,-12,22,0.45,0.05,263.5,03/22/2024\n03/19/2024,YOU BOUGHT A NOTE (Cash),912828AA1,A NOTE 4%,Cash,1000,99.1,,,-994.20,03/20/2024\n03/18/2024,YOU BOUGHT ALPHA (AAA) (Cash),AAA,ALPHA,Cash,30,20.5,1,,-616,03/20/2024\n\n"The data, and all that, is for your use only."\nDate downloaded 03/29/2024 3:00 pm', 2),
    "Vanguard": ("Account Number,Investment Name,Symbol,Shares,Share Price,Total Value,\n1,ALPHA,AAA,18,22,396,\n\n\nAccount Number,Trade Date,Settlement Date,Transaction Type,Transaction Description,Investment Name,Symbol,Shares,Share Price,Principal Amount,Commission Fees,Net Amount,Account Type,\n1,2024-03-18,2024-03-20,Buy,Buy,ALPHA,AAA,30,20.5,-615,1,-616,CASH,\n1,2024-03-20,2024-03-20,Sweep out,Sweep Out Of Settlement Fund,FEDERAL MONEY MARKET,VMFXX,0.0,1.0,616,0,616,CASH,\n1,2024-03-20,2024-03-22,Sell,Sell,ALPHA,AAA,-12,22,264,0.5,263.5,CASH,", 1),
    "E*Trade": ("For Account:,####1111\n\nTransactionDate,TransactionType,SecurityType,Symbol,Quantity,Amount,Price,Commission,Description\n\n03/20/24,Sold,EQ,AAA,-12,263.5,22,0.5,ALPHA\n03/19/24,Sold Short,OPTN,AAA Jun 21 '24 $25 Call,-1,79.35,0.8,0.65,CALL AAA\n03/18/24,Bought,EQ,AAA,30,-616,20.5,1,ALPHA", 1),
    "Robinhood": ('"Activity Date","Process Date","Settle Date","Instrument","Description","Trans Code","Quantity","Price","Amount","Fees"\n"3/21/2024","3/21/2024","3/22/2024","AAA","AAA 6/21/2024 Call $25.00","STO","1","$0.80","$79.96",""\n"3/20/2024","3/20/2024","3/22/2024","AAA","Alpha\nCUSIP: 000000000","Sell","12","$22.00","$263.50","0.5"\n"3/19/2024","3/19/2024","3/19/2024","","ACH Deposit","ACH","","","$50.00",""\n"3/18/2024","3/18/2024","3/20/2024","AAA","Alpha\nCUSIP: 000000000","Buy","30","$20.50","($616.00)","1"\n""\n"","","","","","","","","","For information only."', 2),
    "sides in sentences": ("DATE,TRANSACTION ID,DESCRIPTION,QUANTITY,SYMBOL,PRICE,COMMISSION,AMOUNT,REG FEE\n03/18/2024,1,Bought 30 AAA @ 20.5,30,AAA,20.5,1.00,-616.00,\n03/19/2024,2,QUALIFIED DIVIDEND (AAA),,AAA,,,3.95,\n03/20/2024,3,Sold 12 AAA @ 22,12,AAA,22,0.49,263.50,0.01\n***END OF FILE***", 1),
    "thinkorswim": ("Account Trade History\n,Exec Time,Spread,Side,Qty,Pos Effect,Symbol,Exp,Strike,Type,Price,Order Type,Fees\n,3/20/24 10:00:00,STOCK,SELL,-12,TO CLOSE,AAA,,,STOCK,22,LMT,.5\n,3/19/24 10:00:00,VERTICAL,SELL,-1,TO OPEN,AAA,21 JUN 24,25,CALL,.80,LMT,\n,,,BUY,+1,TO OPEN,AAA,21 JUN 24,30,CALL,.20,,\n,3/18/24 10:00:00,STOCK,BUY,+30,TO OPEN,AAA,,,STOCK,20.5,MKT,1", 2),
    "orders with a limit": ("Symbol,Side,Status,Filled,Total Qty,Price,Avg Price,Fee,Placed Time,Filled Time\nAAA,Sell,Cancelled,12,18,@21.90,22.00,0.5,03/19/2024 18:00:00 EDT,03/20/2024 09:30:01 EDT\nAAA,Buy,Cancelled,0,5,@19.00,,,03/19/2024 10:00:00 EDT,\nAAA,Buy,Filled,30,30,MKT,20.50,1,03/18/2024 10:00:00 EDT,03/18/2024 10:00:01 EDT", 1),
    "Trading 212": ("Action,Time,ISIN,Ticker,Name,No. of shares,Price / share,Currency (Price / share),Exchange rate,Total,Currency (Total),ID,Currency conversion fee,Currency (Currency conversion fee)\nDeposit,2024-03-15 11:45:06.326,,,,,,,,900.00,EUR,a-1,,\nMarket buy,2024-03-18 14:30:03.613,US0000000001,AAA,Alpha,30,20.5,USD,1.09,565.22,EUR,EOF1,1.00,EUR\nDividend (Ordinary),2024-03-19 12:05:25,US0000000001,AAA,Alpha,30,0.23,USD,Not available,6.33,EUR,,,\nStop limit sell,2024-03-20 14:30:05,US0000000001,AAA,Alpha,12,22,USD,1.09,241.70,EUR,EOF2,0.50,EUR", 2),
    "statement": ('Statement,Header,Field Name,Field Value\nStatement,Data,Title,Activity Statement\nTrades,Header,DataDiscriminator,Asset Category,Currency,Symbol,Date/Time,Quantity,T. Price,C. Price,Proceeds,Comm/Fee,Code\nTrades,Data,Order,Stocks,USD,AAA,"2024-03-18, 09:31:00",30,20.5,21,-615,-1,O\nTrades,Data,Order,Stocks,USD,AAA,"2024-03-20, 09:31:00",-12,22,21,264,-0.5,C;P\nTrades,Data,Trade,Stocks,USD,AAA,"2024-03-20, 09:31:00",-12,22,21,264,-0.5,C;P\nTrades,Data,ClosedLot,Stocks,USD,AAA,2024-03-18,12,20.53,,,,ST\nTrades,SubTotal,,Stocks,USD,AAA,,18,,,-351,-1.5,\nTrades,Header,DataDiscriminator,Asset Category,Currency,Symbol,Date/Time,Quantity,T. Price,,Proceeds,Comm in USD,Code\nTrades,Data,Order,Forex,USD,EUR.USD,"2024-03-15, 09:00:00",-900,1.09,,981,-2,\nTransaction Fees,Header,Asset Category,Currency,Date/Time,Symbol,Description,Quantity,Trade Price,Amount\nTransaction Fees,Data,Stocks,USD,"2024-03-18, 09:31:00",AAA,Stamp Tax,30,20.5,-3', 3),
    "Flex": ("AssetClass,Symbol,DateTime,Buy/Sell,Quantity,TradePrice,IBCommission,IBCommissionCurrency,CurrencyPrimary,LevelOfDetail\nSTK,AAA,,,18,19.5,-1.5,USD,USD,SYMBOL_SUMMARY\nSTK,AAA,20240318;093100,BUY,30,20.5,-1,USD,USD,EXECUTION\nSTK,AAA,20240320;093100,SELL,-12,22,-0.5,USD,USD,EXECUTION\nSTK,AAA,20240320;093100,SELL,12,20.53,,,USD,CLOSED_LOT", 2),
    "times apart": ("T/D,S/D,Side,Symbol,Qty,Price,Exec Time,Comm\n03/18/2024,03/20/2024,B,AAA,30,20.5,09:45:00,1\n03/20/2024,03/22/2024,S,AAA,12,22,14:15:30,0.5", 0),
    "a running average": ("Date,Symbol,Action,Shares,Price,Average Price,Fee,Total\n2024-03-18,AAA,Buy,30,20.5,20.53,1,616\n2024-03-20,AAA,Sell,12,22,20.53,0.5,263.5", 0),
}  # fmt: skip


def rows(trades):
    return trades.astype({"date": str}).iloc[:, :5].to_numpy().tolist()


def read(source, *columns, **options):
    """The trades, and all that was said about them."""
    with warnings.catch_warnings(record=True, action="always") as said:
        trades = rt.read_trades(source, *columns, **options)
    return trades, [str(warning.message) for warning in said]


@pytest.mark.parametrize("broker", HISTORIES)
def test_a_history_gives_its_trades_and_one_note_on_the_rest(write, broker):
    text, passed = HISTORIES[broker]
    trades, said = read(write(text))
    assert rows(trades) == TRADES
    assert [f"passed over {passed} of {passed + 2} rows" in x for x in said] == [True] * bool(
        passed
    )


def test_the_result_has_further_columns_only_where_the_file_does(write):
    plain = rt.read_trades(write(HISTORIES["plain"][0]))
    assert list(plain) == ["date", "symbol", "shares", "price", "fee"]
    foreign = read(write(HISTORIES["Trading 212"][0]))[0]
    assert foreign.iloc[0, 5:].to_dict() == {"currency": "USD", "fee_currency": "EUR"}


def test_trades_come_oldest_first_also_within_a_day(write):
    header = "Date,Symbol,Side,Qty,Price"
    newest_first = f"{header}\n2024-03-19,A,Sell,3,1\n2024-03-19,A,Buy,2,1\n2024-03-18,A,Buy,1,1"
    timed = f"{header},Time\n2024-03-19,A,Sell,3,1,1:05 PM\n2024-03-19,A,Buy,1,1,9:30 AM\n2024-03-19,A,Buy,2,1,11:00 AM"
    for text in (newest_first, timed):
        assert rt.read_trades(write(text))["shares"].tolist() == [1, 2, -3]


def test_a_reinvested_dividend_is_a_purchase_and_a_split_is_named(write):
    text = "Date,Action,Symbol,Quantity,Price,Amount\n2024-03-18,Reinvest Dividend,A,,,5\n2024-03-18,Reinvest Shares,A,0.25,20,-5\n2024-03-19,Stock Split,B,40,,"
    trades, (note,) = read(write(text))
    assert rows(trades) == [["2024-03-18", "A", 0.25, 20, 0]]
    assert "Some change the shares of 'B'" in note


def test_a_refusal_gives_the_argument_and_the_flags_that_read_the_file(write):
    path = write(
        "Settled,Booked on,My code,What,Ref,Qty done,Net price\n2024-03-20,2024-03-18,AAA,Buy,7,30,20.5"
    )
    with pytest.raises(rt.DataError, match=r"Not used: 'Settled', 'Booked on'") as refusal:
        rt.read_trades(path)
    argument, flags = re.search(r"`columns=(.*?)` / `(.*?)`", str(refusal.value)).groups()
    assert pairs("--fills-column", shlex.split(flags)[1::2]) == ast.literal_eval(argument)
    assert rows(rt.read_trades(path, ast.literal_eval(argument))) == [
        ["2024-03-18", "AAA", 30, 20.5, 0]
    ]


def test_words_sums_and_absent_columns_can_be_declared(write):
    path = write(
        "Date,Symbol,Smer,Qty,Price,Dan,Poplatek,Status\n2024-03-18,AAA,Koupe,30,20.5,0.25,0.75,ok\n2024-03-19,AAA,Prevod,3,20,,,ok\n2024-03-20,AAA,Odprodej,12,22,,0.5,ok"
    )
    columns = {"side": "Smer", "fee": "Dan + Poplatek"}
    with pytest.raises(rt.DataError, match=r'"status": None'):
        rt.read_trades(path, columns)
    with pytest.raises(rt.DataError, match=r'\{"buy": "Koupe"\}'):
        rt.read_trades(path, columns | {"status": None})
    words = {"status": None, "buy": "Koupe", "sell": "odprodej", "skip": "Vklad, Prevod"}
    assert rows(read(path, columns | words)[0]) == TRADES


def test_all_bad_rows_are_named_at_once(write):
    lines = ["2024-03-18,A,Buy,,1", "2024-03-18,A,Buy,1,1", "soon,A,Buy,1,1", "2024-03-18,A,Buy,x,1", "2024-03-18,A,Buy,,1", "2024-03-18,,Buy,1,1"]  # fmt: skip
    with pytest.raises(rt.DataError) as refusal:
        rt.read_trades(write("\n".join(["Date,Symbol,Side,Qty,Price", *lines])))
    assert re.findall(r"line (\d)", str(refusal.value)) == ["2", "6", "4", "5", "7"]


@pytest.mark.parametrize(
    ("more", "cells", "cause"),
    [
        ("Status", "Partially filled", "does not say that all its shares were filled"),
        ("LevelOfDetail", "Allocation", "neither an order nor an execution"),
        ("Action", "SELL (Ca.)", "takes back a trade"),
        ("Price", "11", "round trips"),
        ("Action", "Cancel Buy", "takes back a trade"),
        ("Fee,Commission", "€1,£2", "fees in two currencies"),
    ],
)
def test_a_column_that_cannot_be_obeyed_is_refused(write, more, cells, cause):
    with pytest.raises(rt.DataError, match=cause):
        rt.read_trades(write(f"Date,Symbol,Qty,Price,{more}\n2024-03-18,A,5,10,{cells}"))


def test_a_date_of_settlement_and_a_limit_are_no_substitutes(write):
    with pytest.raises(rt.DataError, match="none was recognised as date or price"):
        rt.read_trades(write("Settlement Date,Symbol,Qty,Limit Price\n2024-03-18,A,5,10"))


def test_several_accounts_need_a_choice_unless_all_are_other_accounts(write):
    path = write(
        "Date,Account,Account Number,Symbol,Qty,Price\n2024-03-18,Joint,X1,A,5,10\n2024-03-18,Pension,X2,B,7,10\n2024-03-19,Pension,X2,B,-2,10"
    )
    with pytest.raises(rt.DataError, match="several accounts: 'X1 Joint', 'X2 Pension'"):
        rt.read_trades(path)
    trades, (note,) = read(path, account="joint")
    assert (trades["symbol"].tolist(), "another account (2)" in note) == (["A"], True)
    assert read_purchases(path)["shares"].tolist() == [5, 7]
    held = rt.Holdings(other_purchases=rt.read_trades(path, account="*"))
    assert held.other_purchases["shares"].tolist() == [5, 7]


@pytest.mark.parametrize(
    ("more", "first", "second", "shares", "doubt"),
    [
        ("Amount", "-50", "20", [5, -2], "positive 'Amount' was read as a sale"),
        ("Smer", "Koupe", "Odprodej", [5, 2], "If one of 'Smer' gives the side"),
        ("Side,Amount", "Buy,-54", "Sell,20", [5, -2], "4.00 away from shares × price"),
        ("Side,Avg Price", "Buy,9", "Sell,11", [5, -2], "'Price' as an order's limit"),
        ("Market Value", "60", "24", [5, 2], "looks like positions or sales"),
        ("Action,Sub Type", "Buy,Trade", "Buy,Forward Split", [5], "Forward Split (1)"),
        ("Side,Currency", "Buy,cents", "Sell,cents", [5, -2], "'cents' is no currency"),
        ("Side,Fee,Levy charge", "Buy,1,2", "Sell,1,0", [5, -2], "'Levy charge' was not read"),
    ],
)
def test_what_may_be_misread_is_said(write, more, first, second, shares, doubt):
    text = f"Date,Symbol,Qty,Price,{more}\n2024-03-18,A,5,10,{first}\n2024-03-19,A,2,10,{second}"
    trades, (said,) = read(write(text))
    assert (trades["shares"].tolist(), doubt in said) == (shares, True)


def test_two_spellings_of_one_symbol_are_named(write):
    with pytest.warns(rt.DataWarning, match="'A' and 'a' were read as two assets"):
        rt.read_trades(write("date,symbol,shares,price\n2024-03-18,A,5,10\n2024-03-19,a,-5,9"))


def test_the_amount_shows_pence(write):
    trades = rt.read_trades(
        write("Date,Symbol,Side,Qty,Price,Total\n2024-03-18,BP,Buy,10,495,49.50")
    )
    assert trades.loc[0, ["price", "currency"]].tolist() == [495, "GBp"]


def test_realised_gains_takes_a_file_and_tables_with_other_headers(write):
    gain = 12 * (22 - 20.5) - 0.5 - 12 / 30
    with pytest.warns(rt.DataWarning, match="passed over"):
        assert rt.realised_gains(write(HISTORIES["Schwab"][0]))["gain"].tolist() == pytest.approx(
            [gain]
        )
    table = pd.DataFrame(TRADES, columns=["date", "symbol", "Qty", "price", "Commission"])
    sales = rt.realised_gains(table.assign(symbol=7203))
    assert sales[["symbol", "gain"]].to_numpy().tolist() == [[7203, pytest.approx(gain)]]
    with pytest.raises(rt.DataError, match="in EUR and USD"):
        rt.realised_gains(table.assign(currency=["EUR", "USD"]))


def test_sales_may_have_their_gain_in_two_columns(write):
    path = write(
        "Symbol,Quantity,Date Acquired,Date Sold,Short Term,Long Term\nA,5,2023-01-18,2024-03-18,--,$12.00\nB,1,2024-01-18,2024-03-18,-$3.00,--"
    )
    with pytest.raises(rt.DataError, match="--realised-column"):
        read_sales(path)
    assert read_sales(path, {"gain": "Short Term + Long Term"})["gain"].tolist() == [12, -3]
