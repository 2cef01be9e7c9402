-- A manual account that release 0.3.0 wrote. Never edit it.
PRAGMA application_id = 1381257281;
PRAGMA user_version = 3;
BEGIN TRANSACTION;
CREATE TABLE actions (
    date TEXT NOT NULL, symbol TEXT NOT NULL, kind TEXT NOT NULL, ex_date TEXT NOT NULL,
    value REAL NOT NULL, factor REAL NOT NULL,
    UNIQUE (symbol, kind, ex_date)
);
INSERT INTO "actions" VALUES('2024-01-09','A','adjustment','2024-01-09',4.0,4.0);
CREATE TABLE activities (
    step INTEGER NOT NULL, key TEXT UNIQUE, order_id TEXT, date TEXT NOT NULL, symbol TEXT,
    shares REAL NOT NULL, price REAL NOT NULL, fee REAL NOT NULL
);
INSERT INTO "activities" VALUES(2,NULL,NULL,'2024-01-05','B',1.0,100.0,0.0);
CREATE TABLE balances (
    book TEXT, date TEXT, cash REAL NOT NULL, value REAL NOT NULL, costs REAL NOT NULL,
    turnover REAL NOT NULL,
    PRIMARY KEY (book, date)
) WITHOUT ROWID;
INSERT INTO "balances" VALUES('main','2024-01-05',-100.0,30000.0,0.0,3.33333333333333354728e-03);
INSERT INTO "balances" VALUES('main','2024-01-08',-100.0,30101.0,0.0,0.0);
INSERT INTO "balances" VALUES('main','2024-01-09',-100.0,30000.0,0.0,0.0);
INSERT INTO "balances" VALUES('main','2024-01-10',-100.0,30101.0,0.0,0.0);
INSERT INTO "balances" VALUES('main','2024-01-11',9900.0,30000.0,0.0,0.0);
INSERT INTO "balances" VALUES('main','2024-01-12',9900.0,30101.0,0.0,0.0);
INSERT INTO "balances" VALUES('main','2024-01-15',9900.0,30000.0,0.0,0.0);
INSERT INTO "balances" VALUES('twin','2024-01-05',0.0,30000.0,0.0,1.33333333333333325931e+00);
INSERT INTO "balances" VALUES('twin','2024-01-08',0.0,30300.0,0.0,0.0);
INSERT INTO "balances" VALUES('twin','2024-01-09',0.0,30000.0,0.0,0.0);
INSERT INTO "balances" VALUES('twin','2024-01-10',0.0,30300.0,0.0,0.0);
INSERT INTO "balances" VALUES('twin','2024-01-11',-10000.0,30000.0,0.0,0.0);
INSERT INTO "balances" VALUES('twin','2024-01-12',-10000.0,30300.0,0.0,0.0);
INSERT INTO "balances" VALUES('twin','2024-01-15',-10000.0,30000.0,0.0,0.0);
CREATE TABLE bars (date TEXT PRIMARY KEY, step INTEGER NOT NULL) WITHOUT ROWID;
INSERT INTO "bars" VALUES('2024-01-01',0);
INSERT INTO "bars" VALUES('2024-01-02',0);
INSERT INTO "bars" VALUES('2024-01-03',0);
INSERT INTO "bars" VALUES('2024-01-04',0);
INSERT INTO "bars" VALUES('2024-01-05',1);
INSERT INTO "bars" VALUES('2024-01-08',3);
INSERT INTO "bars" VALUES('2024-01-09',4);
INSERT INTO "bars" VALUES('2024-01-10',4);
INSERT INTO "bars" VALUES('2024-01-11',4);
INSERT INTO "bars" VALUES('2024-01-12',4);
INSERT INTO "bars" VALUES('2024-01-15',4);
CREATE TABLE cash (
    book TEXT NOT NULL, date TEXT NOT NULL, symbol TEXT, kind TEXT NOT NULL, amount REAL NOT NULL
);
INSERT INTO "cash" VALUES('main','2024-01-05',NULL,'deposit',0.0);
INSERT INTO "cash" VALUES('twin','2024-01-05',NULL,'deposit',0.0);
INSERT INTO "cash" VALUES('twin','2024-01-05','B','trade',-20000.0);
INSERT INTO "cash" VALUES('twin','2024-01-05','C','trade',20000.0);
INSERT INTO "cash" VALUES('main','2024-01-05','B','trade',-100.0);
INSERT INTO "cash" VALUES('main','2024-01-11','C','trade',10000.0);
INSERT INTO "cash" VALUES('twin','2024-01-11','C','trade',-10000.0);
CREATE TABLE conversions (
    book TEXT, date TEXT, symbol TEXT, old_shares REAL NOT NULL, new_shares REAL NOT NULL,
    PRIMARY KEY (book, date, symbol)
) WITHOUT ROWID;
INSERT INTO "conversions" VALUES('main','2024-01-09','A',100.0,400.0);
INSERT INTO "conversions" VALUES('twin','2024-01-09','A',100.0,400.0);
CREATE TABLE decisions (
    book TEXT, date TEXT, status TEXT NOT NULL,
    eta REAL, alpha REAL, beta REAL, worst_case_loss REAL, residual REAL,
    PRIMARY KEY (book, date)
) WITHOUT ROWID;
INSERT INTO "decisions" VALUES('main','2024-01-05','custom',NULL,NULL,NULL,NULL,NULL);
INSERT INTO "decisions" VALUES('twin','2024-01-05','exact',0.0,0.0,2.28104445342147137501e-38,2.28104445342147137501e-38,0.0);
CREATE TABLE entries (
    step INTEGER NOT NULL, date TEXT NOT NULL, kind TEXT NOT NULL, detail TEXT NOT NULL
);
CREATE TABLE fills (
    book TEXT, date TEXT, symbol TEXT, shares REAL NOT NULL, reference_price REAL,
    fill_price REAL, fees REAL NOT NULL, reason TEXT NOT NULL, catch_up INTEGER NOT NULL,
    PRIMARY KEY (book, date, symbol)
) WITHOUT ROWID;
INSERT INTO "fills" VALUES('main','2024-01-05','B',1.0,100.0,100.0,0.0,'rebalance',0);
INSERT INTO "fills" VALUES('main','2024-01-11','C',-100.0,100.0,100.0,0.0,'delisting',0);
INSERT INTO "fills" VALUES('twin','2024-01-05','B',200.0,100.0,100.0,0.0,'rebalance',0);
INSERT INTO "fills" VALUES('twin','2024-01-05','C',-200.0,100.0,100.0,0.0,'rebalance',0);
INSERT INTO "fills" VALUES('twin','2024-01-11','C',100.0,100.0,100.0,0.0,'delisting',1);
CREATE TABLE forecasts (date TEXT PRIMARY KEY, expected REAL, upper REAL, state TEXT);
INSERT INTO "forecasts" VALUES('2024-01-05',1.15838188999920571609e-01,1.59740758733048715534e-01,'{"dict": [["code", "dee36ace772e1ed7"], ["state", {"dict": [["format", 1], ["bar", 4], ["before", {"dict": [["nominal", null], ["calibration", null]]}], ["assets", {"array": ["<i8", [3], [0, 1, 2]]}], ["weights", {"array": ["<f8", [3], [0.3333333333333333, 0.3333333333333333, 0.3333333333333333]]}]]}]]}');
CREATE TABLE notes (step INTEGER NOT NULL, kind TEXT NOT NULL, text TEXT NOT NULL);
INSERT INTO "notes" VALUES(2,'fills','Recorded 1 fill. The account had not ordered 1 of the fills: buy 1 B.');
INSERT INTO "notes" VALUES(4,'adjustment','The source re-adjusted A after 2024-01-08: old prices were divided by 4, as happens after a dividend or a split. The account multiplies its shares by the same factor, so its value does not change.');
INSERT INTO "notes" VALUES(4,'accepted','Accepted (missing): C has no price on 2024-01-10.');
CREATE TABLE orders (
    id TEXT PRIMARY KEY, step INTEGER NOT NULL, date TEXT NOT NULL, symbol TEXT NOT NULL,
    shares REAL NOT NULL, reference_price REAL NOT NULL, reason TEXT NOT NULL,
    catch_up INTEGER NOT NULL, outcome TEXT, ended_by INTEGER, broker_id TEXT
);
CREATE TABLE positions (
    book TEXT, symbol TEXT, date TEXT, shares REAL NOT NULL,
    PRIMARY KEY (book, symbol, date)
) WITHOUT ROWID;
INSERT INTO "positions" VALUES('main','A','2024-01-05',100.0);
INSERT INTO "positions" VALUES('main','A','2024-01-09',400.0);
INSERT INTO "positions" VALUES('main','B','2024-01-05',101.0);
INSERT INTO "positions" VALUES('main','C','2024-01-05',100.0);
INSERT INTO "positions" VALUES('main','C','2024-01-11',0.0);
INSERT INTO "positions" VALUES('twin','A','2024-01-05',100.0);
INSERT INTO "positions" VALUES('twin','A','2024-01-09',400.0);
INSERT INTO "positions" VALUES('twin','B','2024-01-05',300.0);
INSERT INTO "positions" VALUES('twin','C','2024-01-05',-100.0);
INSERT INTO "positions" VALUES('twin','C','2024-01-11',0.0);
CREATE TABLE prices (
    date TEXT, symbol TEXT, close REAL, latest REAL NOT NULL, member INTEGER NOT NULL,
    PRIMARY KEY (date, symbol)
) WITHOUT ROWID;
INSERT INTO "prices" VALUES('2024-01-01','A',100.0,25.0,1);
INSERT INTO "prices" VALUES('2024-01-01','B',100.0,100.0,1);
INSERT INTO "prices" VALUES('2024-01-01','C',100.0,100.0,1);
INSERT INTO "prices" VALUES('2024-01-01','IDX',100.0,100.0,1);
INSERT INTO "prices" VALUES('2024-01-02','A',100.0,25.0,1);
INSERT INTO "prices" VALUES('2024-01-02','B',101.0,101.0,1);
INSERT INTO "prices" VALUES('2024-01-02','C',100.0,100.0,1);
INSERT INTO "prices" VALUES('2024-01-02','IDX',101.0,101.0,1);
INSERT INTO "prices" VALUES('2024-01-03','A',100.0,25.0,1);
INSERT INTO "prices" VALUES('2024-01-03','B',100.0,100.0,1);
INSERT INTO "prices" VALUES('2024-01-03','C',100.0,100.0,1);
INSERT INTO "prices" VALUES('2024-01-03','IDX',100.0,100.0,1);
INSERT INTO "prices" VALUES('2024-01-04','A',100.0,25.0,1);
INSERT INTO "prices" VALUES('2024-01-04','B',101.0,101.0,1);
INSERT INTO "prices" VALUES('2024-01-04','C',100.0,100.0,1);
INSERT INTO "prices" VALUES('2024-01-04','IDX',101.0,101.0,1);
INSERT INTO "prices" VALUES('2024-01-05','A',100.0,25.0,1);
INSERT INTO "prices" VALUES('2024-01-05','B',100.0,100.0,1);
INSERT INTO "prices" VALUES('2024-01-05','C',100.0,100.0,1);
INSERT INTO "prices" VALUES('2024-01-05','IDX',100.0,100.0,1);
INSERT INTO "prices" VALUES('2024-01-08','A',100.0,25.0,1);
INSERT INTO "prices" VALUES('2024-01-08','B',101.0,101.0,1);
INSERT INTO "prices" VALUES('2024-01-08','C',100.0,100.0,1);
INSERT INTO "prices" VALUES('2024-01-08','IDX',101.0,101.0,1);
INSERT INTO "prices" VALUES('2024-01-09','A',25.0,25.0,1);
INSERT INTO "prices" VALUES('2024-01-09','B',100.0,100.0,1);
INSERT INTO "prices" VALUES('2024-01-09','C',100.0,100.0,1);
INSERT INTO "prices" VALUES('2024-01-09','IDX',100.0,100.0,1);
INSERT INTO "prices" VALUES('2024-01-10','A',25.0,25.0,1);
INSERT INTO "prices" VALUES('2024-01-10','B',101.0,101.0,1);
INSERT INTO "prices" VALUES('2024-01-10','IDX',101.0,101.0,1);
INSERT INTO "prices" VALUES('2024-01-11','A',25.0,25.0,1);
INSERT INTO "prices" VALUES('2024-01-11','B',100.0,100.0,1);
INSERT INTO "prices" VALUES('2024-01-11','IDX',100.0,100.0,1);
INSERT INTO "prices" VALUES('2024-01-12','A',25.0,25.0,1);
INSERT INTO "prices" VALUES('2024-01-12','B',101.0,101.0,1);
INSERT INTO "prices" VALUES('2024-01-12','IDX',101.0,101.0,1);
INSERT INTO "prices" VALUES('2024-01-15','A',25.0,25.0,1);
INSERT INTO "prices" VALUES('2024-01-15','B',100.0,100.0,1);
INSERT INTO "prices" VALUES('2024-01-15','IDX',100.0,100.0,1);
CREATE TABLE replaced (step INTEGER NOT NULL, name TEXT NOT NULL, old TEXT NOT NULL);
INSERT INTO "replaced" VALUES(4,'prices','[["2024-01-01", "A", 100.0], ["2024-01-02", "A", 100.0], ["2024-01-03", "A", 100.0], ["2024-01-04", "A", 100.0], ["2024-01-05", "A", 100.0], ["2024-01-08", "A", 100.0]]');
CREATE TABLE settings (key TEXT PRIMARY KEY, value TEXT NOT NULL);
INSERT INTO "settings" VALUES('strategies','{"main": {"format": 1, "class": "robust_tracker:EqualWeight", "window": 4, "rebalance": 99, "universe": {"delist_after": 2, "haircut": 0.0, "max_missing": 0.1}}, "twin": {"format": 1, "window": 4, "rebalance": 99, "universe": {"delist_after": 2, "haircut": 0.0, "max_missing": 0.1}, "lam": 0.2, "eta": 0.0, "loss": "quadratic", "eps": 0.01, "nominal": "empirical", "constraints": {"long_only": false, "turnover_penalty": 0.0}, "reselect": 26, "selection": "swaps", "swap_threshold": 0.0, "trading_cost": 0.0}}');
INSERT INTO "settings" VALUES('names','{"main": "EqualWeight", "twin": "non-robust"}');
INSERT INTO "settings" VALUES('code','{}');
INSERT INTO "settings" VALUES('loss','"quadratic"');
INSERT INTO "settings" VALUES('execution','{"fees": 0.0, "slippage": 0.0, "fixed_fees": 0.0, "borrow_fee": 0.0, "cash": 1000000.0, "whole_shares": false, "band": 0.0, "delay": 0, "cash_reserve": 0.0, "min_order": 0.0, "lot_size": 0.0, "cash_placement": null, "conversion_fee": 0.0, "per_share_fee": 0.0, "min_fee": 0.0, "max_fee": 0.0, "max_fee_rate": 0.0, "tax": {"short_term": 0.408, "long_term": 0.238, "lots": "least-tax", "max_deduction": 3000.0, "same_stock": []}}');
INSERT INTO "settings" VALUES('source','{"files": ["p.csv"], "tickers": [], "assets": [], "index": "IDX", "index_file": null, "membership": null, "start": null, "frequency": null, "reader": {}, "main_units": true, "constituents": [], "left_out": [], "renamed": {}, "exchange": null, "followed": null}');
INSERT INTO "settings" VALUES('limits','{"stale_days": 5, "jump": 0.4, "turnover": null}');
INSERT INTO "settings" VALUES('assets','["A", "B", "C"]');
INSERT INTO "settings" VALUES('index','"IDX"');
INSERT INTO "settings" VALUES('periods_per_year','252.0');
INSERT INTO "settings" VALUES('first_bar','4');
INSERT INTO "settings" VALUES('opened','"2024-01-05"');
INSERT INTO "settings" VALUES('home','"/accounts"');
INSERT INTO "settings" VALUES('opening','{"cash": 0.0, "shares": {"A": 100.0, "B": 100.0, "C": 100.0}, "prices": {"A": 100.0, "B": 100.0, "C": 100.0}, "tax_tables": {"lots": [{"symbol": "A", "date": "2020-05-04", "shares": 100.0, "cost": 20.0, "held_since": "2020-05-04", "deferred": 0.0}, {"symbol": "B", "date": "2020-05-04", "shares": 100.0, "cost": 20.0, "held_since": "2020-05-04", "deferred": 0.0}, {"symbol": "C", "date": "2020-05-04", "shares": 100.0, "cost": 20.0, "held_since": "2020-05-04", "deferred": 0.0}]}}');
INSERT INTO "settings" VALUES('sectors','{}');
INSERT INTO "settings" VALUES('currencies','{}');
INSERT INTO "settings" VALUES('last_list','""');
INSERT INTO "settings" VALUES('last_old_step','-1');
INSERT INTO "settings" VALUES('venue','"manual"');
INSERT INTO "settings" VALUES('broker','{}');
CREATE TABLE states (
    book TEXT, date TEXT, code TEXT NOT NULL, state TEXT, PRIMARY KEY (book, date)
);
INSERT INTO "states" VALUES('main','2024-01-05','dee36ace772e1ed7','{"dict": [["memory", {"dict": []}], ["trackers", {"dict": []}]]}');
INSERT INTO "states" VALUES('twin','2024-01-05','dee36ace772e1ed7','{"dict": [["nominal", null], ["assets", {"array": ["<i8", [3], [0, 1, 2]]}], ["weights", {"array": ["<f8", [3], [0.3333333333333333, 1.0, -0.3333333333333333]]}]]}');
CREATE TABLE steps (
    step INTEGER PRIMARY KEY, run_at TEXT NOT NULL, as_of TEXT NOT NULL, release TEXT NOT NULL
);
INSERT INTO "steps" VALUES(0,'2026-12-24T19:54:51+00:00','2024-01-05','0.3.0.dev0');
INSERT INTO "steps" VALUES(1,'2026-12-24T19:54:51+00:00','2024-01-05','0.3.0.dev0');
INSERT INTO "steps" VALUES(2,'2026-12-24T19:54:52+00:00','2026-12-24','0.3.0.dev0');
INSERT INTO "steps" VALUES(3,'2026-12-24T19:54:52+00:00','2024-01-08','0.3.0.dev0');
INSERT INTO "steps" VALUES(4,'2026-12-24T19:54:52+00:00','2024-01-15','0.3.0.dev0');
CREATE TABLE targets (
    book TEXT, date TEXT, symbol TEXT, weight REAL NOT NULL,
    PRIMARY KEY (book, date, symbol)
) WITHOUT ROWID;
INSERT INTO "targets" VALUES('main','2024-01-05','A',3.33333333333333314829e-01);
INSERT INTO "targets" VALUES('main','2024-01-05','B',3.33333333333333314829e-01);
INSERT INTO "targets" VALUES('main','2024-01-05','C',3.33333333333333314829e-01);
INSERT INTO "targets" VALUES('twin','2024-01-05','A',3.33333333333333314829e-01);
INSERT INTO "targets" VALUES('twin','2024-01-05','B',1.0);
INSERT INTO "targets" VALUES('twin','2024-01-05','C',-3.33333333333333314829e-01);
CREATE TABLE vectors (kind TEXT, date TEXT, data TEXT NOT NULL, PRIMARY KEY (kind, date));
INSERT INTO "vectors" VALUES('closes','2024-01-01','0000000000005940000000000000594000000000000059400000000000005940');
INSERT INTO "vectors" VALUES('closes','2024-01-02','0000000000405940000000000000594000000000004059400000000000005940');
INSERT INTO "vectors" VALUES('closes','2024-01-03','0000000000005940000000000000594000000000000059400000000000005940');
INSERT INTO "vectors" VALUES('closes','2024-01-04','0000000000405940000000000000594000000000004059400000000000005940');
INSERT INTO "vectors" VALUES('members','2024-01-01','000000000000f03f000000000000f03f000000000000f03f000000000000f03f');
INSERT INTO "vectors" VALUES('closes','2024-01-05','0000000000005940000000000000594000000000000059400000000000005940');
INSERT INTO "vectors" VALUES('closes','2024-01-08','0000000000405940000000000000594000000000004059400000000000005940');
INSERT INTO "vectors" VALUES('closes','2024-01-09','0000000000005940000000000000394000000000000059400000000000005940');
INSERT INTO "vectors" VALUES('closes','2024-01-10','000000000040594000000000000039400000000000405940000000000000f87f');
INSERT INTO "vectors" VALUES('closes','2024-01-11','000000000000594000000000000039400000000000005940000000000000f87f');
INSERT INTO "vectors" VALUES('closes','2024-01-12','000000000040594000000000000039400000000000405940000000000000f87f');
INSERT INTO "vectors" VALUES('closes','2024-01-15','000000000000594000000000000039400000000000005940000000000000f87f');
COMMIT;
