"""Track the S&P 500 with ten large stocks, on weekly prices from Yahoo Finance."""

import robust_tracker as rt

TICKERS = ["AAPL", "MSFT", "AMZN", "JPM", "JNJ", "XOM", "PG", "HD", "CAT", "NEE"]


def main() -> None:
    # The stocks' prices include dividends, so the index must too.
    market = rt.download_market(TICKERS, index="^SP500TR", start="2015-01-01", frequency="weekly")
    print(market, *market.quality_summary(), sep="\n")
    print(rt.compare(market, rt.RobustTracker()).stats())


if __name__ == "__main__":
    main()
