"""`python -m narm_cli` is the `narm` command."""

from narm_cli.commands.main import main

main()
