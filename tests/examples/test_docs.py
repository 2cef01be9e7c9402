"""Run the snippets of the README and the docs, and follow their links."""

import re
import runpy
import shlex
import shutil
import subprocess
import warnings

import pytest
from distributed import LocalCluster

import robust_tracker as rt
from tests.cli.running import run
from tests.data.fake_yahoo import serving
from tests.examples.pages import PAGES, ROOT, Example, examples, write_files


def blocks(page, language):
    return [example.code for example in examples(page, language)]


def pages_with(language):
    pages = [page for page in PAGES if blocks(page, language)]
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.name)


def commands(page):
    return [command for example in examples(page, "sh") for command in example.commands()]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """A working folder with the shipped strategies, and prices as a reader would have them."""
    shutil.copytree(ROOT / "strategies", tmp_path / "strategies")
    monkeypatch.chdir(tmp_path)
    market = rt.load_sample("simulated")
    market.prices.assign(SP500=market.index).to_csv("prices.csv")
    members = "Ticker,Sector,Weight\nAAPL,Technology,50\nMSFT,Technology,30\nXOM,Energy,20\n"
    (tmp_path / "OEF_holdings.csv").write_text(members)
    (tmp_path / "positions.csv").write_text("symbol,shares\nAAPL,120\nXOM,40\ncash,5000\n")
    return tmp_path


@pytest.fixture
def yahoo(folder, monkeypatch):
    with serving(monkeypatch, folder, any_ticker=True):
        yield


@pages_with("python")
def test_python_snippets(page, yahoo, folder, capsys):
    write_files(page, folder)
    namespace = {"__name__": "__main__"}
    for example in examples(page, "python"):
        exec(compile(example.code, page.name, "exec"), namespace)
        example.check(capsys.readouterr().out)


def test_an_output_that_is_out_of_date_fails(monkeypatch):
    monkeypatch.delenv("REWRITE_OUTPUTS", raising=False)
    example = Example(ROOT / "README.md", "", "error  1.25\n...\n", "")
    example.check("error 1.25\nturnover 3\n")
    with pytest.raises(AssertionError, match="now prints"):
        example.check("error 1.26\nturnover 3\n")


@pages_with("toml")
def test_strategy_files(page, folder):
    for block in blocks(page, "toml"):
        (folder / "snippet.toml").write_text(block, encoding="utf-8")
        assert len(rt.load_strategy("snippet.toml").target_weights(rt.load_sample("simulated")))


@pages_with("sh")
def test_commands(page, yahoo, folder, capsys):
    write_files(page, folder)
    for example in examples(page, "sh"):
        example.check("".join(output_of(command, capsys) for command in example.commands()))


def output_of(command, capsys):
    program, *arguments = command
    assert program in {"robust-tracker", "python", "make"}
    if program == "make":  # CI runs these targets itself.
        assert f"make {arguments[0]}" in (ROOT / ".ci/run").read_text()
    elif program == "python":  # The tests of the paper's numbers run this one.
        assert arguments == ["examples/reproduce_paper.py", "--size", "quick"]
    elif "--cluster" not in arguments:
        with warnings.catch_warnings(action="default", category=rt.TrackerWarning):
            printed = run(capsys, *arguments).out
        assert printed
        return printed
    return ""


def test_the_lines_for_cron(folder, yahoo, capsys):
    options = ["--tickers", "AAPL,MSFT", "--index", "OEF", "--as-of", "2025-05-28"]
    run(capsys, "paper", "init", "fund.db", *options)
    (table,) = blocks(ROOT / "docs" / "paper-trading.md", "cron")
    lines = re.findall(r"robust-tracker (.*?) >", table.replace("$HOME/fund/", ""))
    assert [bool(run(capsys, *line.split()).out) for line in lines] == [True, True]
    assert (folder / "report.html").exists()


@pytest.mark.skipif(not shutil.which("sqlite3"), reason="needs SQLite's command")
def test_the_command_for_a_backup(folder):
    options = {"index": "SP500", "as_of": "2024-01-05"}
    account = rt.PaperAccount.init("fund.db", "paper", "prices.csv", **options)
    orders = account.step(as_of="2024-01-05").orders
    text = (ROOT / "docs" / "paper-trading.md").read_text(encoding="utf-8")
    (line,) = re.findall(r"`(sqlite3 .*?)`", text)
    subprocess.run(shlex.split(line), check=True)
    assert len(orders)
    assert rt.PaperAccount("copy.db").orders().equals(orders)


def test_the_command_for_a_cluster(folder, capsys):
    (command,) = [x for x in commands(ROOT / "docs" / "sweeps.md") if "--cluster" in x]
    options = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None}
    with LocalCluster(n_workers=1, processes=False, **options) as cluster:
        assert "max_assets" in run(capsys, *command[1:-1], cluster.scheduler_address).out


def test_the_yahoo_example(yahoo, capsys):
    runpy.run_path(str(ROOT / "examples" / "yahoo_finance.py"), run_name="__main__")
    assert "Annual Tracking Error" in capsys.readouterr().out


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for link in re.findall(r"\]\((?!http)(\S+?)\)", page.read_text(encoding="utf-8")):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        assert target.exists(), link
        if anchor.startswith("robust_tracker."):  # The site's strict build checks the members.
            names = re.findall(r"^::: (\S+)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert {anchor, anchor.rpartition(".")[0]} & set(names), link
        elif anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", x).lower().replace(" ", "-") for x in titles]
