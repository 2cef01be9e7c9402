"""Describe what users' programs and scripts can call."""

import contextlib
import inspect
import io
import json

import typer

import robust_tracker as rt
from robust_tracker.cli import main
from tests.release import results, stored

# Only the package makes these, so their constructors are not for users.
_MADE_FOR_USERS = {
    "Window",
    "accessor",
    "Evidence",
    "BeatingTime",
    "Status",
    "StepResult",
    "SweepTable",
    "Frontier",
    "PortfolioGrid",
}
_POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD", "VAR_POSITIONAL")
REQUIRED = "required"


def _default(parameter):
    if parameter.default is parameter.empty:
        return "any" if parameter.kind.name.startswith("VAR_") else REQUIRED
    is_literal = isinstance(parameter.default, str | int | float | tuple | None)
    return repr(parameter.default) if is_literal else "optional"


def signature(function):
    """Each parameter's default, by its position and by its name where it can be given so."""
    described = {}
    for place, each in enumerate(inspect.signature(function).parameters.values()):
        stars = {"VAR_POSITIONAL": "*", "VAR_KEYWORD": "**"}.get(each.kind.name)
        described[stars or each.name] = _default(each)
        if each.kind.name in _POSITIONAL:
            described[str(place)] = stars or each.name
    return described


def _members(kind):
    own = [base for base in kind.__mro__ if base.__module__.startswith("robust_tracker")]
    names = sorted({name for base in own for name in vars(base) if not name.startswith("_")})
    found = {name: getattr(kind, name) for name in names}
    methods = {name for name, x in found.items() if inspect.isroutine(x) and callable(x)}
    return {name: signature(x) if name in methods else {} for name, x in found.items()}


def _instances(folder):
    market, windows = results.clean(), []

    class Spy(rt.Tracker):
        def choose_weights(self, window):
            windows.append(window)

    with contextlib.suppress(rt.TrackerError):
        Spy(results.WINDOW, rebalance=100).target_weights(market)
    comparison = rt.compare(market, results.robust())
    account = rt.PaperAccount(stored.copy_to(folder, "account_plain.db"))
    day = market.prices.index[-1]
    return {
        "Plan": results.robust().plan(market, as_of=day),
        "Risk": results.robust().risk(market),
        "Frontier": rt.frontier(market, results.robust(), [3], workers=1),
        "PortfolioGrid": results.robust().backtest(market, eta=[0, 0.1], workers=1),
        "Market": market,
        "Window": windows[0],
        "accessor": market.prices.vbt.tracker,
        "Comparison": comparison,
        "Evidence": comparison.evidence(),
        "BeatingTime": comparison.beating_time(),
        "Solution": rt.solve(*results.returns()),
        "theory.WorstCase": rt.theory.worst_case(*results.returns(), [0.1] * 10),
        "PaperAccount": account,
        "Status": account.status(),
        "StepResult": account.step(stored.date_of(stored.CONTINUED[0])),
        "StepStopped": rt.StepStopped("Stopped."),
        "SweepTable": rt.read_sweep(stored.copy_to(folder, "sweep.jsonl")),
    }


def exported():
    theory = {f"theory.{name}": getattr(rt.theory, name) for name in rt.theory.__all__}
    return {name: getattr(rt, name) for name in rt.__all__} | theory


def names(folder):
    """Every exported name, and the objects that calls return, with members and signatures."""
    instances, public = _instances(folder), exported()
    described = {}
    for name, value in ({key: type(x) for key, x in instances.items()} | public).items():
        entry = described[name] = {}
        if inspect.isclass(value):
            entry |= _members(value)
            bases = [x for x in value.__mro__[1:-1] if _is_known(x, public)]
            entry["bases"] = {base.__name__: {} for base in bases}
            if issubclass(value, BaseException) or name in _MADE_FOR_USERS:
                continue
        if callable(value):
            entry["()"] = signature(value)
    for name, instance in instances.items():
        attributes = [key for key in getattr(instance, "__dict__", ()) if key[0] != "_"]
        described[name] |= {key: {} for key in attributes}
    return described


def _is_known(base, public):
    is_exported = any(base is value for value in public.values())
    return is_exported or base.__module__ == "builtins" or base.__name__ == "Portfolio"


def flags():
    """For each command, what each of its flags and positional arguments takes."""
    from robust_tracker.cli.app import app

    def walk(name, command):
        arguments = [each for each in command.params if each.param_type_name == "argument"]
        described = {}
        for each in command.params:
            spellings = [*each.opts, *each.secondary_opts]
            keys = [str(arguments.index(each))] if each in arguments else spellings
            takes = "nothing" if getattr(each, "is_flag", False) else "a value"
            takes = "values" if each.multiple or each.nargs == -1 else takes
            described |= dict.fromkeys(keys, REQUIRED if each.required else takes)
        yield name, described
        for word, inner in getattr(command, "commands", {}).items():
            yield from walk(f"{name} {word}", inner)

    return dict(walk("robust-tracker", typer.main.get_command(app)))


_DATA = "prices.csv --index Index --window 30 --rebalance 4"
_ACCOUNT = "account_stateful.db"
COMMANDS = {
    "demo": "demo",
    "backtest": f"backtest {_DATA} --baselines --fees 0.001 --band 0.01 --max-assets 4",
    "weights": f"weights {_DATA}",
    "weights --all": f"weights {_DATA} --all --end 2000-09-30",
    "sweep": f"sweep {_DATA} --grid eta=0,0.1 --workers 1",
    "paper init": f"paper init new.db {_DATA} --as-of 2000-12-01",
    "paper step": f"paper step {_ACCOUNT} --as-of 2001-02-02",
    "paper status": f"paper status {_ACCOUNT}",
    "paper orders": f"paper orders {_ACCOUNT} --all",
    "paper report": f"paper report {_ACCOUNT}",
    "trades": f"trades {_DATA} --long-only --cash 50000 --as-of 2001-07-13",
    "risk": f"risk {_DATA}",
    "paper deposit": f"paper deposit {_ACCOUNT} 500",
    "paper split": f"paper split {_ACCOUNT} A 2 2030-01-02",
    "paper dividend": f"paper dividend {_ACCOUNT} A 2 2030-01-02",
    "paper change": f"paper change {_ACCOUNT} --fees 0.002",
    "paper rebalance": f"paper rebalance {_ACCOUNT}",
    "paper close": f"paper close {_ACCOUNT}",
    "paper undo": f"paper undo {_ACCOUNT}",
}


def json_keys(command, folder):
    """The keys in a command's JSON, at every depth."""
    stored.copy_to(folder, _ACCOUNT)
    printed = io.StringIO()
    with contextlib.chdir(folder), contextlib.redirect_stdout(printed):
        try:
            main([*COMMANDS[command].split(), "--json"])
        except SystemExit as stop:
            if stop.code:
                raise
    return _keys(json.loads(printed.getvalue()))


def _keys(value):
    if isinstance(value, dict):
        return {key: _keys(item) for key, item in value.items()}
    if isinstance(value, list):
        return {"[]": {key: inner for item in value for key, inner in _keys(item).items()}}
    return {}
