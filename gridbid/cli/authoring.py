"""Commands that help to write a scenario."""

import json
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from gridbid.cli import flags
from gridbid.cli.terminal import say


def init(
    path: Annotated[Path, Argument(metavar="FILE", help="The scenario to write.")] = Path(
        "scenario.toml"
    ),
    example: Annotated[
        str, Option(metavar="NAME", help="Start from this example, with the files that it names.")
    ] = "starter",
    overwrite: flags.Overwrite = False,
) -> None:
    """Write a commented starter scenario, and a JSON Schema beside it for editors."""
    from gridbid.cli import starter

    path = path if path.suffix.lower() == ".toml" else path / "scenario.toml"
    files, kept = starter.write(path, example, overwrite=overwrite)
    if kept:
        say(f"The earlier {path.name} is now {kept}.")
    say(f"Wrote {', '.join(map(str, files))}. Try: gridbid run {path}")


def schema() -> None:
    """Print the JSON Schema of a scenario."""
    from gridbid.scenario import reference

    print(json.dumps(reference.schema(), indent=1))


def examples() -> None:
    """List the examples. Run one as `gridbid run example:NAME`."""
    from gridbid.scenario import examples as shipped

    for name in shipped.names():
        path = shipped.locate(shipped.PREFIX + name)
        text = "A week in RTS-GMLC's layout." if path.is_dir() else path.read_text("utf-8")
        first = text.partition("\n")[0]
        say(f"{name:<18}{first.lstrip('#% ')}")
