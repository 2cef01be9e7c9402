"""The tables of an account. Any change needs a new VERSION, and old files must still open.

Cells hold only text and numbers, dates are YYYY-MM-DD, and `book` is "main" or "twin".

- settings: the opening's strategies, costs and holdings, and the source, assets and limits, as
  JSON.
- steps: each write, undone or not, with its UTC time. Step 0 is the opening.
- entries: the user's instructions: each deposit, declaration and change, as JSON, with the date
  from which it counts.
- replaced: the old settings and `latest` prices that a write changed, for undo.
- bars: each bar, and the step that first saw it.
- prices: the close as first seen, and the source's latest figure for it. The index has rows too.
- vectors: a bar's "closes", the "rows" behind resampled bars, the "members" where they change, and
  the index's "weights". `data` is little-endian doubles in hexadecimal: the index, then the assets.
  An account with a currency has "rates" on each row: what its local closes and dividends are
  divided by. Each "score NAME" is stored where it changes.
  Fills, cash and balances are in the account's currency.
- actions: booked at `date`. `value` is new shares per old, or cash per share. Closes times the
  running product of `factor` are total-return prices.
- decisions, targets: the solver's diagnostics (`alpha` is NULL at η = 0), and non-zero weights.
- choices: the settings that a decision chose for itself, in the JSON of a state.
- states: the state after a step's last decision, as JSON, or NULL if it is not plain. `code` is a
  digest of what made it.
- forecasts: each decision's tracking error and bound, and the forecast's own state.
- fills: a bar's net trade in signed shares, or zero for an order that was left out.
- conversions: what a split or an adjustment did to a holding.
- exchanges: the signed shares that a merger or a spin-off of the asset `origin` gave or took.
- cash: each "deposit", "trade", "fees" and `INCOME`. They sum to the cash balance.
- positions: the holding after each bar that changed it.
- balances: the state after each bar. `costs` is fees plus slippage.
- notes: actions, revisions, entries, undos and accepted safeguards.

The last two are empty if the venue is simulated. Otherwise the main book follows from them.

- orders: signed shares, as of the bar `date`. `outcome` is NULL until the write `ended_by` finds
  that the order can get no more fills. `broker_id` is the broker's own name for the order. `lots`
  lists the purchase dates and the shares that a sale is to take, as JSON.
- activities: each real fill, on its own date. A row without shares is other news from the broker,
  of some `kind`, whose `fee` is the cash that it took. `key` is the name that the user or the
  broker gave it, `acquired` the date of the lot that it names, and `source` the file that listed
  it. A correction changes the row, and keeps the former one among the entries.
"""

APPLICATION_ID = int.from_bytes(b"RTPA")  # in PRAGMA application_id
VERSION = 4

BOOKS = MAIN, TWIN = "main", "twin"
SPLIT, ADJUSTMENT = "split", "adjustment"
DISTRIBUTIONS = DIVIDEND, CAPITAL_GAIN = "dividend", "capital gain"
# The kinds of instruction, besides a declared split or dividend.
DEPOSIT, STRATEGY, EXECUTION = "deposit", "strategy", "execution"
ADD, EXCLUDE, INCLUDE, RENAME = "add", "exclude", "include", "rename"
REBALANCE, CLOSE = "rebalance", "close"
MERGER, SPIN_OFF, CORRECTION, OTHER_PURCHASE = "merger", "spin-off", "correction", "other purchase"
APPLIED = "applied"  # says whether the broker has applied a split, a merger or a spin-off
VENUES = SIMULATED, MANUAL, ALPACA = "simulated", "manual", "alpaca"
# The statuses of an order.
OPEN, FILLED, EXPIRED, CANCELLED, REJECTED = "open", "filled", "expired", "cancelled", "rejected"
# The stored names of the engine's reason codes, in their order.
FILL_REASONS = (
    "rebalance",
    "no price",
    "in band",
    "below fee",
    "below one share",
    "delisting",
    "below minimum",
)
# In place of "rebalance", for the orders that only invest a deposit or raise a withdrawal.
CASH_FLOW = "cash flow"
BORROW_FEE, IN_LIEU = "borrow fee", "in lieu"
# The result of buying and selling an asset within one bar, and a broker's own charges and payments.
ROUND_TRIP, FROM_BROKER = "round trip", "broker"
FEE, INTEREST, CHARGE = "fee", "interest", "charge"
# The cash movements that are no part of an order.
INCOME = (
    *DISTRIBUTIONS,
    BORROW_FEE,
    IN_LIEU,
    ROUND_TRIP,
    FROM_BROKER,
    MERGER,
    FEE,
    INTEREST,
    CHARGE,
)

TABLES_1 = """
CREATE TABLE settings (key TEXT PRIMARY KEY, value TEXT NOT NULL);
CREATE TABLE steps (
    step INTEGER PRIMARY KEY, run_at TEXT NOT NULL, as_of TEXT NOT NULL, release TEXT NOT NULL
);
CREATE TABLE bars (date TEXT PRIMARY KEY, step INTEGER NOT NULL) WITHOUT ROWID;
CREATE TABLE prices (
    date TEXT, symbol TEXT, close REAL, latest REAL NOT NULL, member INTEGER NOT NULL,
    PRIMARY KEY (date, symbol)
) WITHOUT ROWID;
CREATE TABLE actions (
    date TEXT NOT NULL, symbol TEXT NOT NULL, kind TEXT NOT NULL, ex_date TEXT NOT NULL,
    value REAL NOT NULL, factor REAL NOT NULL,
    UNIQUE (symbol, kind, ex_date)
);
CREATE TABLE decisions (
    book TEXT, date TEXT, status TEXT NOT NULL,
    eta REAL, alpha REAL, beta REAL, worst_case_loss REAL, residual REAL,
    PRIMARY KEY (book, date)
) WITHOUT ROWID;
CREATE TABLE targets (
    book TEXT, date TEXT, symbol TEXT, weight REAL NOT NULL,
    PRIMARY KEY (book, date, symbol)
) WITHOUT ROWID;
CREATE TABLE fills (
    book TEXT, date TEXT, symbol TEXT, shares REAL NOT NULL, reference_price REAL,
    fill_price REAL, fees REAL NOT NULL, reason TEXT NOT NULL, catch_up INTEGER NOT NULL,
    PRIMARY KEY (book, date, symbol)
) WITHOUT ROWID;
CREATE TABLE conversions (
    book TEXT, date TEXT, symbol TEXT, old_shares REAL NOT NULL, new_shares REAL NOT NULL,
    PRIMARY KEY (book, date, symbol)
) WITHOUT ROWID;
CREATE TABLE cash (
    book TEXT NOT NULL, date TEXT NOT NULL, symbol TEXT, kind TEXT NOT NULL, amount REAL NOT NULL
);
CREATE TABLE positions (
    book TEXT, symbol TEXT, date TEXT, shares REAL NOT NULL,
    PRIMARY KEY (book, symbol, date)
) WITHOUT ROWID;
CREATE TABLE balances (
    book TEXT, date TEXT, cash REAL NOT NULL, value REAL NOT NULL, costs REAL NOT NULL,
    turnover REAL NOT NULL,
    PRIMARY KEY (book, date)
) WITHOUT ROWID;
CREATE TABLE notes (step INTEGER NOT NULL, kind TEXT NOT NULL, text TEXT NOT NULL);
"""

TABLES_2 = """
CREATE TABLE entries (
    step INTEGER NOT NULL, date TEXT NOT NULL, kind TEXT NOT NULL, detail TEXT NOT NULL
);
CREATE TABLE replaced (step INTEGER NOT NULL, name TEXT NOT NULL, old TEXT NOT NULL);
CREATE TABLE vectors (kind TEXT, date TEXT, data TEXT NOT NULL, PRIMARY KEY (kind, date));
CREATE TABLE states (
    book TEXT, date TEXT, code TEXT NOT NULL, state TEXT, PRIMARY KEY (book, date)
);
CREATE TABLE forecasts (date TEXT PRIMARY KEY, expected REAL, upper REAL, state TEXT);
"""

TABLES_3 = """
CREATE TABLE IF NOT EXISTS orders (
    id TEXT PRIMARY KEY, step INTEGER NOT NULL, date TEXT NOT NULL, symbol TEXT NOT NULL,
    shares REAL NOT NULL, reference_price REAL NOT NULL, reason TEXT NOT NULL,
    catch_up INTEGER NOT NULL, outcome TEXT, ended_by INTEGER, broker_id TEXT
);
CREATE TABLE IF NOT EXISTS activities (
    step INTEGER NOT NULL, key TEXT UNIQUE, order_id TEXT, date TEXT NOT NULL, symbol TEXT,
    shares REAL NOT NULL, price REAL NOT NULL, fee REAL NOT NULL
);
"""

TABLES_4 = """
CREATE TABLE IF NOT EXISTS choices (
    book TEXT, date TEXT, settings TEXT NOT NULL, PRIMARY KEY (book, date)
) WITHOUT ROWID;
CREATE TABLE IF NOT EXISTS exchanges (
    book TEXT, date TEXT, symbol TEXT, origin TEXT NOT NULL, shares REAL NOT NULL,
    PRIMARY KEY (book, date, symbol)
) WITHOUT ROWID;
ALTER TABLE orders ADD COLUMN lots TEXT;
ALTER TABLE activities ADD COLUMN kind TEXT;
ALTER TABLE activities ADD COLUMN time TEXT;
ALTER TABLE activities ADD COLUMN acquired TEXT;
ALTER TABLE activities ADD COLUMN source TEXT;
"""

# What each version adds to the one before.
TABLES = TABLES_1, TABLES_2, TABLES_3, TABLES_4
