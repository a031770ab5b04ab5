"""The list of commands. Each imports what it needs, so that none pays for the others."""

import typer

from gridbid.cli import authoring, data, flags, machines, market, studies
from gridbid.cli.flexibility import flexibility
from gridbid.cli.market_power import market_power

app = typer.Typer(
    help="Clear an electricity market across processes that share only prices and bids.",
    epilog="Exit codes: 0 cleared, 2 bad input, 3 did not clear, 4 a participant was lost.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (
    *(market.run, studies.report, studies.parquet, studies.compare, studies.sweep, studies.paper),
    market_power,
    flexibility,
    *(authoring.init, authoring.examples, authoring.schema, market.convert, data.series, data.fit),
    *(machines.split, machines.iso, machines.agent, machines.keygen, machines.admit),
    machines.merge,
):
    app.command()(flags.flattened(command))


def _version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"gridbid {version('gridbid')}")
        raise typer.Exit


@app.callback()
def _options(
    _: bool = typer.Option(False, "--version", callback=_version, help="Print the version."),
) -> None:
    pass
