"""Full header rows of sites and vendors, over made-up prices."""

# ruff: noqa: E501

import pandas as pd
import pytest

from robust_tracker.data.files import read_prices
from robust_tracker.errors import DataError, DataWarning

DATES = list(pd.to_datetime(["2024-03-26", "2024-03-27", "2024-03-28"]))
A, B = [1234.5, 1240.25, 1236.75], [9.5, 9.75, 9.25]

# The head of a file, and the pattern of its rows: `d` is the date, `a` and `b` are the prices
# to be read, `c` is `a` with a decimal comma, and `x` is any other number.
ONE_ASSET = {
    "marketwatch": ("Date,Open,High,Low,Close,Volume", '{d:%m/%d/%Y},"{x}","{x}","{x}","{a:,}","1,200,300"'),
    "google sheets": ("Date,Close", "{d.month}/{d.day}/{d.year} 16:00:00,{a}"),
    "google sheets de": ("Date,Close", '{d:%d.%m.%Y} 17:30:00,"{c}"'),
    "google sheets it": ("Date,Close", '{d:%d/%m/%Y} 17.30.00,"{c}"'),
    "google sheets ko": ("Date,Close", "{d.year}. {d.month}. {d.day} 오후 3:30:00,{a}"),
    "google sheets tw": ("Date,Close", "{d.year}/{d.month}/{d.day} 下午 1:30:00,{a}"),
    "google sheets sv": ("Date,Close", '{d:%Y-%m-%d} 17.30.00,"{c}"'),
    "google sheets fi": ("Date,Close", '{d.day}.{d.month}.{d.year} klo 18.30.00,"{c}"'),
    "google sheets es": ("Date,Close", "{d:%d/%m/%Y} 4:00:00 p. m.,{a}"),
    "yahoo page": ("Date\tOpen\tHigh\tLow\tClose*\tAdj Close**\tVolume", "{d:%b %d, %Y}\t{x}\t{x}\t{x}\t{x}\t{a:,}\t1,200"),
    "yahoo page with hints": ("Date\tOpen\tHigh\tLow\tClose Close price adjusted for splits.\tAdj Close Adjusted close price adjusted for splits and dividend and/or capital gain distributions.\tVolume", "{d:%b %d, %Y}\t{x}\t{x}\t{x}\t{x}\t{a:,}\t1,200"),
    "yahoo page de": ("Datum\tÖffnen\tHoch\tTief\tSchluss*\tAdj. Schluss**\tVolumen", "{d.day}. März 2024\t7\t7\t7\t7\t{c}\t7"),
    "yahoo japan": ("日付,始値,高値,安値,終値,出来高,調整後終値", "{d:%Y/%m/%d},{x},{x},{x},{x},5,{a}"),
    "nse quote": ('"Date ","series ","OPEN ","HIGH ","LOW ","PREV. CLOSE ","ltp ","close ","vwap ","52W H ","52W L ","VOLUME ","VALUE ","No of trades "', '"{d:%d-%b-%Y}","EQ","{x}","{x}","{x}","{x}","{x}","{a:,}","{x}","9","1",5,"7,95,434.60",3'),
    "nse index": ("Date ,Open ,High ,Low ,Close ,Shares Traded ,Turnover (₹ Cr)", "{d:%d-%b-%Y},{x},{x},{x},{a},5,6"),
    "nifty indices": ('"Index Name","Date","Open","High","Low","Close"', '"NIFTY 50","{d:%d %b %Y}","{x}","{x}","{x}","{a}"'),
    "nifty total return": ('"IndexName","Date","Total Returns Index"', '"NIFTY 50","{d:%d %b %Y}","{a}"'),
    "nse archive": ("Date,Symbol,Series,Prev Close,Open,High,Low,Last,Close,VWAP,Volume,Turnover,Trades,Deliverable Volume,%Deliverble", "{d:%Y-%m-%d},X,EQ,{x},{x},{x},{x},{x},{a},{x},5,6,,7,0.4"),
    "bse": ("Date,Open Price,High Price,Low Price,Close Price,WAP,No.of Shares,No. of Trades,Total Turnover (Rs.),Deliverable Quantity,% Deli. Qty to Traded Qty,Spread High-Low,Spread Close-Open", "{d:%d-%B-%Y},{x},{x},{x},{a},{x},5,6,7,8,9,1,-1"),
    "euronext": ('"Historical Data"\n"From 2024-03-26 to 2024-03-28"\nXX0000000001\nDate;Open;High;Low;Last;Close;"Number of Shares";"Number of Trades";Turnover;vwap', "{d:%d/%m/%Y};{x};{x};{x};{x};{a};5;6;7;{x}"),
    "euronext, last name missing": ('"Historical Data"\nXX0000000001\nDate;Open;High;Low;Last;Close;"Number of Shares";"Number of Trades";Turnover', "{d:%d/%m/%Y};{x};{x};{x};{x};{a};5;6;7;{x}"),
    "nasdaq nordic": ("sep=;\nDate;Bid;Ask;Opening price;High price;Low price;Closing price;Average price;Total volume;Turnover;Trades;", "{d:%Y-%m-%d};7;7;7;7;7;{c};7;5;6;7;"),
    "nasdaq indexes": ("Trade Date,Index Value,Net Change,High,Low", "{d:%m/%d/%Y},{a},-1,{x},{x}"),
    "s&p": ("As of:,Mar 28 2024\n,\nEffective date ,S&P 500 (TR)", "{d:%m/%d/%Y},{a}"),
    "msci": ("Index Level :,Net\nCurrency :,USD\n,\nDate,WORLD Standard (Large+Mid Cap)", '"{d:%b %d, %Y}","{a:,}"'),
    "stoxx": ("Date;Symbol;Indexvalue;", "{d:%d.%m.%Y};SX5E;{a};"),
    "macrotrends": ('"Data Download"\n\n"X - Historical Price and Volume Data"\n"Note: prices are adjusted for splits, not dividends."\n\n\ndate,open,high,low,close,volume', "{d:%Y-%m-%d},{x},{x},{x},{a},5"),
    "barchart": ("Time,Open,High,Low,Last,Change,%Chg,Volume", "{d:%m/%d/%Y},{x},{x},{x},{a},-1,-0.1%,5"),
    "barchart latest": ("Time,Open,High,Low,Latest,Change,%Change,Volume", "{d:%Y-%m-%d},{x},{x},{x},{a},-1,-0.1%,5"),
    "eodhd": ("Date,Open,High,Low,Close,Adjusted_close,Volume", "{d:%Y-%m-%d},{x},{x},{x},{x},{a},5"),
    "quandl": ("Date,Open,High,Low,Close,Volume,Ex-Dividend,Split Ratio,Adj. Open,Adj. High,Adj. Low,Adj. Close,Adj. Volume", "{d:%Y-%m-%d},{x},{x},{x},{x},5,0,1,{x},{x},{x},{a},5"),
    "metatrader": ("<DATE>\t<OPEN>\t<HIGH>\t<LOW>\t<CLOSE>\t<TICKVOL>\t<VOL>\t<SPREAD>", "{d:%Y.%m.%d}\t{x}\t{x}\t{x}\t{a}\t5\t0\t1"),
    "refinitiv": ("Exchange Date,Close,Net,%Chg,Open,Low,High,Volume", "{d:%d-%b-%Y},{a},-1,-0.1%,{x},{x},{x},5"),
    "bloomberg": ("Security,X US Equity,\nStart Date,3/26/2024 0:00,\nEnd Date,3/28/2024 0:00,\nPeriod,D,\nCurrency,USD,\n,,\nDate,PX_LAST,PX_VOLUME", "{d:%m/%d/%Y},{a},5"),
    "onvista": ("Datum;Eroeffnung;Hoch;Tief;Schluss;Volumen", "{d:%d.%m.%Y};7;7;7;{c};5"),
    "akshare": ("日期,股票代码,开盘,收盘,最高,最低,成交量,成交额,振幅,涨跌幅,涨跌额,换手率", "{d:%Y-%m-%d},000001,{x},{a},{x},{x},5,6,1,-1,-1,2"),
    "tushare": (",ts_code,trade_date,open,high,low,close,pre_close,change,pct_chg,vol,amount", "{d.day},000001.SZ,{d:%Y%m%d},{x},{x},{x},{a},{x},-1,-1,5,6"),
    **{
        f"investing {language}": (f'"{head}"'.replace(",", '","'), '"{d:%d.%m.%Y}","{c}","7,5","8,5","6,5","1,2M","-0,5%"')
        for language, head in {
            "es": "Fecha,Último,Apertura,Máximo,Mínimo,Vol.,% var.",
            "mx": "Fecha,Cierre,Apertura,Máximo,Mínimo,Vol.,% var.",
            "it": "Data,Ultimo,Apertura,Massimo,Minimo,Vol.,Var. %",
            "pt": "Data,Último,Abertura,Máxima,Mínima,Vol.,Var%",
            "nl": "Datum,Laatste,Open,Hoog,Laag,Vol.,+/- %",
            "pl": "Data,Ostatnio,Otwarcie,Max.,Min.,Wol.,Zmiana%",
            "sv": "Datum,Senaste,Öppen,Högst,Lägst,Vol.,+/- %",
            "fi": "Päivämäärä,Viim.,Avaus,Ylin,Alin,Vol.,Muutos %",
            "ru": "Дата,Цена,Откр.,Макс.,Мин.,Объём,Изм. %",
            "el": "Ημερομηνία,Τελευταία,Άνοιγμα,Υψηλό,Χαμηλό,Όγκος,Μεταβολή %",
            "id": "Tanggal,Terakhir,Pembukaan,Tertinggi,Terendah,Vol.,Perubahan%",
            "ms": "Tarikh,Harga,Buka,Tinggi,Rendah,Vol.,% Ubah",
            "vi": "Ngày,Lần cuối,Mở,Cao,Thấp,KL,% Thay đổi",
            "th": "วันเดือนปี,ล่าสุด,ราคาเปิด,สูงสุด,ต่ำสุด,ปริมาณ,% เปลี่ยน",
            "ar": "التاريخ,اخر سعر,سعر الفتح,عالي,منخفض,الحجم,التغير %",
            "he": "תאריך,שער,פתיחה,גבוה,נמוך,נפח,שינוי %",
            "ja": "日付け,終値,始値,高値,安値,出来高,変化率 %",
            "ko": "날짜,종가,시가,고가,저가,거래량,변동 %",
            "hk": "日期,收市,開市,高,低,成交量,升跌（%）",
        }.items()
    },
}  # fmt: skip

TWO_ASSETS = {
    "fred": ("DATE,A,B", "{d:%Y-%m-%d},{a},{b}"),
    "google sheets": ("A,,B,\nDate,Close,Date,Close", "{d:%m/%d/%Y} 16:00:00,{a},{d:%m/%d/%Y} 16:00:00,{b}"),
    "google sheets, one date column": (",A,B\nDate,Close,Close", "{d:%m/%d/%Y} 16:00:00,{a},{b}"),
    "nse bhavcopy": ("SYMBOL,SERIES,OPEN,HIGH,LOW,CLOSE,LAST,PREVCLOSE,TOTTRDQTY,TOTTRDVAL,TIMESTAMP,TOTALTRADES,ISIN,", "A,EQ,7,7,7,{a},7,7,5,6,{d:%d-%b-%Y},3,IN1,\nB,EQ,7,7,7,{b},7,7,5,6,{d:%d-%b-%Y},3,IN2,"),
    "nse full bhavcopy": ("SYMBOL, SERIES, DATE1, PREV_CLOSE, OPEN_PRICE, LAST_PRICE, CLOSE_PRICE, AVG_PRICE", "A, EQ, {d:%d-%b-%Y}, 7, 7, 7, {a}, 7\nB, EQ, {d:%d-%b-%Y}, 7, 7, 7, {b}, 7"),
    "nse udiff": ("TradDt,BizDt,Sgmt,FinInstrmId,ISIN,TckrSymb,SctySrs,XpryDt,OpnPric,ClsPric,LastPric,PrvsClsgPric", "{d:%Y-%m-%d},{d:%Y-%m-%d},CM,1,IN1,A,EQ,,7,{a},7,7\n{d:%Y-%m-%d},{d:%Y-%m-%d},CM,2,IN2,B,EQ,,7,{b},7,7"),
    "alpaca": ("symbol,timestamp,open,high,low,close,volume,trade_count,vwap", "A,{d:%Y-%m-%d} 04:00:00+00:00,7,7,7,{a},5,5,7\nB,{d:%Y-%m-%d} 04:00:00+00:00,7,7,7,{b},5,5,7"),
    "sharadar": ("ticker,date,open,close,closeadj,closeunadj,lastupdated", "A,{d:%Y-%m-%d},7,7,{a},7,2024-05-01\nB,{d:%Y-%m-%d},7,7,{b},7,2024-05-01"),
    "yfR": ("ticker,ref_date,price_open,price_close,volume,price_adjusted,ret_adjusted_prices", "A,{d:%Y-%m-%d},7,7,5,{a},0.1\nB,{d:%Y-%m-%d},7,7,5,{b},0.1"),
    "yfinance after reset_index": ("Price,Date,Close,Close,Open,Open\nTicker,,A,B,A,B", "{n},{d:%Y-%m-%d},{a},{b},7,7"),
    "yfinance by ticker after reset_index": ("Ticker,Date,A,A,B,B\nPrice,,Open,Close,Open,Close", "{n},{d:%Y-%m-%d},7,{a},7,{b}"),
    "yfinance without its index": ("Date,Close,Close,Open,Open\n,A,B,A,B", "{d:%Y-%m-%d},{a},{b},7,7"),
    "yfinance by ticker without its index": ("Date,A,A,B,B\n,Open,Close,Open,Close", "{d:%Y-%m-%d},7,{a},7,{b}"),
    "refinitiv": (",A,A,B,B\n,OPEN_PRC,TRDPRC_1,OPEN_PRC,TRDPRC_1\nDate,,,,", "{d:%Y-%m-%d},7,{a},7,{b}"),
}  # fmt: skip


def export(head, pattern):
    rows = [
        pattern.format(d=d, a=a, b=b, c=str(a).replace(".", ","), x=a + 7, n=n)
        for n, (d, a, b) in enumerate(zip(DATES, A, B, strict=True))
    ]
    return "\n".join([head, *rows])


@pytest.mark.parametrize("site", ONE_ASSET)
def test_one_asset(write, site):
    prices = read_prices(write(export(*ONE_ASSET[site])))
    assert (list(prices.index), prices.to_numpy().T.tolist()) == (DATES, [A])


@pytest.mark.parametrize("site", TWO_ASSETS)
def test_two_assets(write, site):
    prices = read_prices(write(export(*TWO_ASSETS[site])))
    assert (list(prices.index), prices.to_dict("list")) == (DATES, {"A": A, "B": B})


@pytest.mark.parametrize(
    "name",
    ["Close (adj)", "Split Adjusted Close", "Bereinigter Schlusskurs", "Fechamento ajustado"],
)
def test_any_adjusted_close_is_preferred(write, name):
    text = export(f"Date,Close,Unadjusted Close,Adj Open,{name}", "{d:%Y-%m-%d},{x},{x},{x},{a}")
    assert read_prices(write(text))["prices"].tolist() == A


@pytest.mark.parametrize("event", ["0.24 Dividend", ",".join(["4:1 Stock Splits"] * 2)])
def test_event_rows_of_yahoos_page_are_not_prices(write, event):
    text = export(f"Date,Open,Close\n2024-03-26,{event}", "{d:%Y-%m-%d},{x},{a}")
    text += f"\n2024-03-28,{event}"
    assert read_prices(write(text))["prices"].tolist() == A


@pytest.mark.parametrize("volume", ["1.2M", ""])
def test_a_site_in_an_unknown_language_asks_for_the_price_column(write, volume):
    path = write(export("Dagur,Lok,Magn,Breyting %", f"{{d:%Y-%m-%d}},{{a}},{volume},-0.5%"))
    with pytest.raises(DataError, match="--price-column"):
        read_prices(path)
    assert read_prices(path, price_column="Lok")["prices"].tolist() == A


def test_a_volume_is_not_an_asset(write):
    with pytest.warns(DataWarning, match="'Volume' was ignored"):
        prices = read_prices(write(export("Date,Kurz,Volume", "{d:%Y-%m-%d},{a},5000")))
    assert prices.to_dict("list") == {"Kurz": A}


def test_a_ticker_spelled_in_two_ways_warns(write):
    with pytest.warns(DataWarning, match="'KO' and 'ko' were read as two"):
        read_prices(write("Date,Ticker,Close\n2024-03-26,KO,1\n2024-03-27,ko,2"))


@pytest.mark.parametrize(("first", "step"), [(45377, 1), (1711411200000, 86400000)])
def test_dates_as_numbers_under_an_unknown_name_are_not_an_asset(write, first, step):
    rows = "".join(f"\n9.5,{first + day * step}" for day in range(20))
    with pytest.raises(DataError, match="'t' looks like dates"):
        read_prices(write("A,t" + rows))
    assert read_prices(write("A,Date" + rows)).index[0] == DATES[0]
