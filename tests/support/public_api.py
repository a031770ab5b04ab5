"""Prints each public name, parameter, command and flag of the gridbid that this Python imports."""

import inspect

import typer

import gridbid
from gridbid.cli.commands import app


def describe(name, thing):
    print(name)
    if not inspect.isfunction(thing):
        return
    for place, each in enumerate(inspect.signature(thing).parameters.values()):
        at = place if each.kind is each.POSITIONAL_OR_KEYWORD else each.kind.name
        print(name, each.name, at, "needed" if each.default is each.empty else repr(each.default))


for name in gridbid.__all__:
    describe(name, thing := getattr(gridbid, name))
    for key, member in vars(thing).items() if inspect.isclass(thing) else ():
        if key == "__init__" or not key.startswith("_"):
            describe(f"{name}.{key}", member)
for name, command in typer.main.get_command(app).commands.items():
    for parameter in command.params:
        for flag in (*parameter.opts, *parameter.secondary_opts):
            print("gridbid", name, flag)
