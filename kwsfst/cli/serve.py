"""kwsfst serve"""

from pathlib import Path
from typing import Annotated

import typer

from kwsfst.errors import InputError, require

_WATCH, _ACCESS = "A folder that grows", "Access from other machines"


def command(
    index: Annotated[Path, typer.Argument(help="The index.", show_default=False)],
    port: Annotated[int, typer.Option(help="0 picks a free one.", min=0, max=65535)] = 8000,
    model: Annotated[Path | None, typer.Option(help="A model from kwsfst train.")] = None,
    marks: Annotated[Path | None, typer.Option(help="Keep marks in this file, not in the index's folder.")] = None,
    browser: Annotated[bool, typer.Option("--open", help="Open the page in a browser.")] = False,
    allow_commands: Annotated[
        bool, typer.Option("--allow-commands", help="Run the commands that the index's wav.scp gave for its audio.")
    ] = False,
    timeout: Annotated[int, typer.Option(help="Stop a search after so many seconds.", min=1)] = 60,
    watch: Annotated[
        Path | None,
        typer.Option(help="Keep this folder indexed meanwhile. The index is made if need be.", rich_help_panel=_WATCH),
    ] = None,
    recogniser: Annotated[
        list[str] | None,
        typer.Option(help="As in kwsfst index. By default the best installed.", metavar="NAME", rich_help_panel=_WATCH),
    ] = None,
    language: Annotated[
        str | None, typer.Option(help="The speech's language, such as en.", metavar="CODE", rich_help_panel=_WATCH)
    ] = None,
    device: Annotated[str | None, typer.Option(help="Where the recogniser runs.", rich_help_panel=_WATCH)] = None,
    jobs: Annotated[
        int | None, typer.Option("--jobs", "-j", help="Cores to index with.", min=1, rich_help_panel=_WATCH)
    ] = None,
    host: Annotated[
        str, typer.Option(help="The address to listen on. All but loopback need a token.", rich_help_panel=_ACCESS)
    ] = "127.0.0.1",
    token: Annotated[
        str | None, typer.Option(help="The secret that clients send.", envvar="KWSFST_TOKEN", rich_help_panel=_ACCESS)
    ] = None,
    allow_host: Annotated[
        list[str] | None, typer.Option(help="Another name that the server is reached by.", rich_help_panel=_ACCESS)
    ] = None,
    rate: Annotated[
        int, typer.Option(help="Requests a second from one address.", min=1, rich_help_panel=_ACCESS)
    ] = 500,
    trust_proxy: Annotated[
        list[str] | None,
        typer.Option(help="Believe X-Forwarded-For from this address or network.", rich_help_panel=_ACCESS),
    ] = None,
) -> None:
    """Search, read, play and cut recordings in a browser, or through a JSON API.

    \b
    kwsfst serve calls.idx --open
    kwsfst serve talks.idx --watch recordings/
    curl 'http://127.0.0.1:8000/api/search?q=credit+card&limit=5'
    """
    options = {"recogniser": recogniser, "language": language, "device": device, "jobs": jobs}
    options = {name: value for name, value in options.items() if value}
    if options and watch is None:
        raise InputError(f"--{next(iter(options))} is for indexing. Name the folder to index with --watch.")
    for module in ("fastapi", "uvicorn"):
        require(module, "serve")
    from kwsfst.web.limits import Limits
    from kwsfst.web.server import serve

    serve(
        index,
        host,
        port,
        model,
        token,
        marks,
        allowed_hosts=allow_host or (),
        allow_commands=allow_commands,
        limits=Limits(rate=rate, seconds=timeout),
        trusted_proxies=trust_proxy or (),
        open_browser=browser,
        watch=watch,
        watch_options=options,
    )
